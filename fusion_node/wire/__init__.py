"""What is sent and stored: messages, keys and recordings."""
