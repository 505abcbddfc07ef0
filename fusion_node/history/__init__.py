"""The tracks and the events that a node has published, in SQLite."""
