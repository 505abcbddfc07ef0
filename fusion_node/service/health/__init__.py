"""The node's status, and what is wrong."""
