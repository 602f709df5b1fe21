"""Space mapping: the two models, and the map that aligns the coarse one with the fine one."""
