"""KrakenSDR direction finders, live and from their recordings."""
