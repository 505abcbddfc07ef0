"""Which echoes belong to which track."""
