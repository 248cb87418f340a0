"""Kept states, the cluster expansion, one step and the flow."""
