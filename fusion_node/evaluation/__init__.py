"""Judge fixes, tracks and sensors against the truth."""
