"""Plots of results and of lattices."""
