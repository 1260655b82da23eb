"""Many frames or tiles: their plan, their scheduling and their one result."""
