"""A chain from the low levels of its rings. Their sectors follow the numbers, so this is NumPy."""
