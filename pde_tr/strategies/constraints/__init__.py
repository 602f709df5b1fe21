"""Multipliers and penalties round any method."""
