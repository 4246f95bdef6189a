"""A solution as source code that runs without this package."""
