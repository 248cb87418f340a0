"""Sums over all connected clusters of blocks, solved exactly or as power series."""
