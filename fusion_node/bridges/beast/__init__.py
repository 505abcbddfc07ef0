"""Aircraft from dump1090 and readsb receivers, which send Mode S frames in the Beast format."""
