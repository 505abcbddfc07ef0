"""What the reports, estimates and tracks say is wrong. It needs no socket, so `solve` asks it too."""
