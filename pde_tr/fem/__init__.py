"""Compiled forms, boundary values, Gram matrices and transfers."""
