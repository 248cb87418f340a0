"""The Schwinger model: staggered fermions and their electric field on a chain."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Site
from .._runtime.checks import positive_integer
from ._common import coupling

_PENALTY = 20


def schwinger(x: ArrayLike, mass: ArrayLike = 0, cutoff: int = 1) -> Hamiltonian:
    """H = x Σ (σ⁺σ⁻ + h.c.) + Σ L² + mass Σ (particles and antiparticles), per staggered site.

    A cell is an even site, an odd one and the flux that enters it, up to ``cutoff``. Gauss's law
    gives the other fluxes. A term that vanishes on physical states makes the lowest states of a
    block the neutral ones. The observable "pairs" counts particles and antiparticles.
    """
    x, mass, cell = (
        coupling(x, "x"),
        coupling(mass, "mass"),
        _cell(positive_integer(cutoff, "cutoff")),
    )
    hop = cell.within(0, 0) + cell.send(0, 0) * cell.receive(1, 0)
    flux = cell.middle(0, 0) ** 2 + cell.right(0, 0) ** 2
    penalty = _PENALTY * lax.stop_gradient(1 + jnp.abs(x) + jnp.abs(mass))
    gauss = penalty * (cell.right(0, 0) - cell.left(1, 0)) ** 2
    # The cell's states are all in its first site; the second makes energies count for two.
    second = 0 * Site(one=[[1]]).one(0, 1)
    h = x * (hop + hop.dagger()) + flux + mass * cell.pairs(0, 0) + gauss + second
    return Hamiltonian.chain(h, observables={"pairs": cell.pairs(0, 0)})


def _cell(cutoff: int) -> Site:
    """The vacuum has the even site empty and the odd one full."""
    every = itertools.product(range(-cutoff, cutoff + 1), (0, 1), (0, 1))
    states = np.array([state for state in every if abs(sum(state) - 1) <= cutoff])
    left, even, odd = states.T

    def change(*by: int) -> np.ndarray:
        return (states[:, None] == states + by).all(axis=-1)

    return Site(
        left=np.diag(left),
        middle=np.diag(left + even),
        right=np.diag(left + even + odd - 1),
        pairs=np.diag(even + 1 - odd),
        within=change(0, 1, -1),
        send=change(0, 0, -1),
        receive=change(-1, 1, 0),
    ).with_cutoff(np.abs(left + even) > cutoff)
