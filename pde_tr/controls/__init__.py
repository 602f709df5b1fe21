"""The controls' unknowns, as the optimiser's vectors hold them."""
