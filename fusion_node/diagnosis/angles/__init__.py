"""Notice angles that are in radians, anticlockwise, or counted from the east."""
