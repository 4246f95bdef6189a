"""Work on single members: scales, first guesses, re-solves and restarts. Free of Lightning."""
