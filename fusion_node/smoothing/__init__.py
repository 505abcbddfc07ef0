"""Each track's best path from all of its measurements, once it has ended."""
