"""Sums over open clusters, with one state kept."""
