"""A problem on one mesh: cached solves, derivatives, transfers between meshes, and the block for the tape."""
