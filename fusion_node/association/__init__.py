"""Which echoes belong to one target."""
