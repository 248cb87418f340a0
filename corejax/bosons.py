"""Quadratic boson chains, renormalized and contracted on their normal modes."""

from ._free_fields.boson_chain import BosonChain, chain
from ._free_fields.gaussian import BestTime, best_time, contracted_energy, contracted_frequency
from ._free_fields.normal_modes import BosonRenormalization, renormalize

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
