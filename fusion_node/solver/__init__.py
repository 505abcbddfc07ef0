"""Arrays in, arrays out: the solver knows no socket, clock, config or log."""
