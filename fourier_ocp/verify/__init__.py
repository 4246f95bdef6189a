"""From an answer to its evidence, and from that to a verdict."""
