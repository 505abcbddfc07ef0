"""What a link can measure. Importing this does not load numba."""

# A path and a height are in metres, a path's rate in metres a second, and the angles in radians.
PATH, RATE, HEIGHT, AZIMUTH, ELEVATION, QUANTITIES = range(6)
