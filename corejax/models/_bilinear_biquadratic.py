"""The isotropic spin-1 chain."""

from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Spin
from ._common import coupling


def bilinear_biquadratic(beta: ArrayLike = 0) -> Hamiltonian:
    """H = Σ [S·S + β (S·S)²] for spin 1. At β = 1/3, the AKLT chain, its exact energy is -2/3."""
    S = Spin(1).S
    bond = S(0) @ S(1)
    return Hamiltonian.chain(bond + coupling(beta, "beta") * bond**2)
