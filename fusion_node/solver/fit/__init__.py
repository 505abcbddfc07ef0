"""From starts to the best fit, and which measurement to doubt."""
