"""The one trust-region loop, its steps and its radius rules. It knows vectors and inner products, not Firedrake."""
