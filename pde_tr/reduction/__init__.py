"""Reduced models: POD bases, sampled nonlinear terms, and sweeps whose cost does not grow with the mesh."""
