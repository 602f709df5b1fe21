"""Linear and nonlinear solvers, and the choice among them."""
