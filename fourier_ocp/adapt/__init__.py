"""What to solve next: guesses, scales, the mesh and the orders. Free of Lightning."""
