"""What a node has learnt, kept across a restart and across a new config."""
