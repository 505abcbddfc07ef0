"""The join and the pipeline of the tdoa kind."""
