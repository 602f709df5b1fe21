"""Results: the record, its folder, the live table and the report."""
