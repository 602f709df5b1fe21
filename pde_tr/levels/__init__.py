"""The levels of a problem: their meshes, their models, and the ways between them."""
