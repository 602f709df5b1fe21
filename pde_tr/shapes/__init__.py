"""A control that moves the mesh: the cells' quality, the surfaces that make the shape, its metric and its model."""
