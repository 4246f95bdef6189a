"""The augmented Lagrangian: its formula, its multipliers and their update rule."""
