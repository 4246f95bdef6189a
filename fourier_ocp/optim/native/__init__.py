"""The engine's back end in C: its build, its binding, and the tapes and tables that it works from."""
