"""The search with no range or direction to start from."""
