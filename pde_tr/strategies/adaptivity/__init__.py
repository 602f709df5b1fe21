"""When to refine the grids, and where."""
