"""The config file, and the network that it describes."""
