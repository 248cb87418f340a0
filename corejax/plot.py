"""Plots of scans, flows and lattices. matplotlib is imported only when one is drawn."""

from ._front.drawing import lattice
from ._front.plots import couplings, phase_diagram, scan

__all__ = ["couplings", "lattice", "phase_diagram", "scan"]
