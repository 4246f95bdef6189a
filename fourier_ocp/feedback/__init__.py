"""Which stage comes next, for a feedback law."""
