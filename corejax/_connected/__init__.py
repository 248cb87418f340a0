"""Sums over all connected clusters of blocks, as power series in the couplings between them."""
