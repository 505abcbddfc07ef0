"""Reports in, and out what belongs to one time."""
