"""Flows over grids: chunks, devices, hosts and checkpoints."""
