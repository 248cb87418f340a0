"""Plots of results, lattices and crystals. matplotlib is imported on first use."""

from ._plots.expansions import bands, order, partial_sums
from ._plots.lattices import lattice
from ._plots.materials import bonds, fit
from ._plots.neutrons import intensities, powder
from ._plots.results import couplings, phase_diagram, scan
from ._plots.thermal import thermal

__all__ = [
    "bands",
    "bonds",
    "couplings",
    "fit",
    "intensities",
    "lattice",
    "order",
    "partial_sums",
    "phase_diagram",
    "powder",
    "scan",
    "thermal",
]
