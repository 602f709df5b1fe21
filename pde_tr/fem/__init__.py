"""Compiled forms, boundary values, Gram matrices and transfers. `internals` is the only door to the stack's private names."""
