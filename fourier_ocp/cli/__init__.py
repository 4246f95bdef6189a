"""The two commands. Heavy imports wait until the configuration is known to be valid."""
