"""What the estimates say of each sensor: its bias, its noise, and whether it hears at all."""
