"""The frustrated spin-1/2 Heisenberg chain."""

from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Spin
from ._common import coupling


def j1j2(j2: ArrayLike, j1: ArrayLike = 1) -> Hamiltonian:
    """H = Σ [j1 S_j·S_{j+1} + j2 S_j·S_{j+2}]. At j2 = j1/2 its exact energy is -3 j1/8."""
    S = Spin(1 / 2).S
    return Hamiltonian.chain(
        coupling(j1, "j1") * (S(0) @ S(1)) + coupling(j2, "j2") * (S(0) @ S(2))
    )
