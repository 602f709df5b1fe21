"""Problem scripts, as a user would write them. `pde-tr examples` lists them."""
