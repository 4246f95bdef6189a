"""A torch function as a graph of scalar operations: its tracing, its derivatives, and its values in torch."""
