"""The controller in closed loop: its plan, its flights, and the search for its mesh."""
