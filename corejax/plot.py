"""Plots of scans, flows and lattices. matplotlib is imported only when one is drawn."""

from ._plots.lattices import lattice
from ._plots.results import couplings, phase_diagram, scan

__all__ = ["couplings", "lattice", "phase_diagram", "scan"]
