"""Monte Carlo experiments: the paper's, and those that it lacks."""
