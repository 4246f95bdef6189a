"""What any solve of some members needs: guesses, scales, restarts, the mesh and junctions."""
