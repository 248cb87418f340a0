"""The spin-1/2 XXZ and Heisenberg models."""

from jax.typing import ArrayLike

from .._lattices.lattice import Lattice
from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Spin
from ._common import coupling, sites_and_bonds, summed_over, total


def xxz(delta: ArrayLike, *, lattice: Lattice | None = None) -> Hamiltonian:
    """H = Σ [SxSx + SySy + Δ SzSz], in spin operators S = σ/2, on a chain or a lattice."""
    s, bonds = Spin(1 / 2), sites_and_bonds(lattice)[1]
    x, y, z = (total(o(*i) * o(*j) for i, j in bonds) for o in (s.Sx, s.Sy, s.Sz))
    return summed_over(lattice, x + y + coupling(delta, "delta") * z)


def heisenberg(*, lattice: Lattice | None = None) -> Hamiltonian:
    """The antiferromagnet H = Σ S·S, with S = σ/2. A chain's exact energy is 1/4 - ln 2."""
    return xxz(1.0, lattice=lattice)
