"""Assembly and vector storage. `interface` has the names, and `reference` and `fast` each implement them all."""
