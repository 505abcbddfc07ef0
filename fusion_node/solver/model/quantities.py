"""What a link can measure. Importing this does not load numba."""

# A path and a height are in metres, and a path's rate in metres a second.
PATH, RATE, HEIGHT, QUANTITIES = range(4)
