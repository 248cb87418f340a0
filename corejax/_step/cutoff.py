"""Whether the sites have enough states, where a cutoff has made them finite."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from .._operators.hamiltonian import Hamiltonian, states_at_cutoff
from .._runtime.status import Status, flag

LARGEST_WEIGHT = 1e-3


def cutoff_status(h: Hamiltonian, weights: Sequence[Array]) -> Array:
    """Flag a state, a column of weights, in which a site is at its cutoff too often."""
    edge = states_at_cutoff(h)
    if not edge.any():
        return jnp.int32(0)
    d = len(edge)
    worst = [
        columns.reshape(d**site, d, -1, columns.shape[1])[:, edge].sum(axis=(0, 1, 2)).max()
        for columns in weights
        for site in range(round(math.log(len(columns), d)))
    ]
    return flag(jnp.stack(worst).max() > LARGEST_WEIGHT, Status.CUTOFF_TOO_LOW)
