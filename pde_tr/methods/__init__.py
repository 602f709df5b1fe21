"""One file for each method. Each builds a `Plan` from parts."""
