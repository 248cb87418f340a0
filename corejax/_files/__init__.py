"""Saved results and tables."""
