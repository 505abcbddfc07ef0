"""What needs no socket: tables, calibration, and what a network can resolve."""
