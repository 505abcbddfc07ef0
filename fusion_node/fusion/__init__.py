"""Reports in, estimates out. Nothing here reads a clock or a socket: time is an argument."""
