"""The Lightning loop that fits the surfaces."""
