"""Lattices, their blocks and their clusters."""
