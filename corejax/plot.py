"""Plots of scans, flows, bands, temperatures and lattices. matplotlib is imported on first use."""

from ._plots.expansions import bands, order, partial_sums
from ._plots.lattices import lattice
from ._plots.results import couplings, phase_diagram, scan
from ._plots.thermal import thermal

__all__ = [
    "bands",
    "couplings",
    "lattice",
    "order",
    "partial_sums",
    "phase_diagram",
    "scan",
    "thermal",
]
