"""A time-dependent problem on one mesh and time grid: its stages, their sweeps, and what is kept of them."""
