"""The search among arrivals that have no names."""
