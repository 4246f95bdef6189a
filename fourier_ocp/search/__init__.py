"""Which stage comes next, for a family that is answered by surfaces."""
