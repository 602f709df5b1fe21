"""A state equation and its linearisation: steady, coupled one way, or in time."""
