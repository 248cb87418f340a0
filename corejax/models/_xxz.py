"""The spin-1/2 XXZ and Heisenberg chains."""

from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from ._common import XX, YY, ZZ, coupling


def xxz(delta: ArrayLike) -> Hamiltonian:
    """H = Σ [SxSx + SySy + Δ SzSz], in spin operators S = σ/2."""
    return Hamiltonian.chain([None, (XX + YY + coupling(delta, "delta") * ZZ) / 4])


def heisenberg() -> Hamiltonian:
    """The antiferromagnet H = Σ S·S, with S = σ/2. Its exact energy is 1/4 - ln 2."""
    return xxz(1.0)
