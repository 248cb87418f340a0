"""The two-leg spin-1/2 Heisenberg ladder."""

from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Spin
from ._common import coupling


def ladder(rung: ArrayLike = 1, leg: ArrayLike = 1) -> Hamiltonian:
    """H = rung Σ_rungs S·S + leg Σ_legs S·S. A cell is a rung, and energies are per spin."""
    S = Spin(1 / 2).S
    legs = S(0, 0) @ S(1, 0) + S(0, 1) @ S(1, 1)
    return Hamiltonian.chain(
        coupling(rung, "rung") * (S(0, 0) @ S(0, 1)) + coupling(leg, "leg") * legs
    )
