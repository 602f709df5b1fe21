"""Makes coarser meshes from the one that the user has."""
