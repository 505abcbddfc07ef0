"""Free-running clocks, learnt from the arrivals of beacons."""
