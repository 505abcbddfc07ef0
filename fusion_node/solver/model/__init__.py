"""What a path means, and where a target can be."""
