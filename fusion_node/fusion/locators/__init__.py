"""For each sort of dwell, the way from its echoes to fixes."""
