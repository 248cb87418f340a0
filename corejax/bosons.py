"""Quadratic boson chains, renormalized and contracted on their normal modes."""

from ._description.bosons import BosonChain, chain
from ._renormalization.gaussian import BestTime, best_time, contracted_energy, contracted_frequency
from ._renormalization.normal_modes import BosonRenormalization, renormalize

__all__ = [
    "BestTime",
    "BosonChain",
    "BosonRenormalization",
    "best_time",
    "chain",
    "contracted_energy",
    "contracted_frequency",
    "renormalize",
]
