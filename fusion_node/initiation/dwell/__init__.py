"""The search that starts from a transmitter's own echo."""
