"""Looks in, tracks out: a filter on the raw paths and rates, and each track's life."""
