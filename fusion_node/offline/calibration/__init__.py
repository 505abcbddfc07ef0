"""Fit a config to a whole table or recording, with or without truth."""
