"""HTTP: the status, the metrics and the live page."""
