"""What is measured, and how likely a link is to hear a target or a false echo."""
