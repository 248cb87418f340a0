"""Plots of scans, flows, bands and lattices. matplotlib is imported only when one is drawn."""

from ._plots.expansions import bands, order, partial_sums
from ._plots.lattices import lattice
from ._plots.results import couplings, phase_diagram, scan

__all__ = ["bands", "couplings", "lattice", "order", "partial_sums", "phase_diagram", "scan"]
