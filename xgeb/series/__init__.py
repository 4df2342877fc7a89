"""NumPy in and out: gaps, noise, transform, rule, inverse, blend."""
