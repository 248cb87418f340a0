"""Quadratic fermion chains, renormalized on their normal modes."""

from ._free_fields.fermion_chain import FermionChain, chain
from ._free_fields.fermion_modes import FermionRenormalization, renormalize

__all__ = ["FermionChain", "FermionRenormalization", "chain", "renormalize"]
