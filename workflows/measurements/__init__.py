"""Timed comparisons for the bundled studies. Each writes the tables of one section of the report."""
