"""A target's state as a Gaussian: how it moves, and how paths and rates update it."""
