"""Evidence of how good a solution is. Free of Lightning."""
