"""The states that a block keeps, in a gauge that does not depend on the eigensolver."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._description.operators import Patch, digits, mirrored_states
from .._kernel.derivatives import eigenbasis, follow, lowest_levels
from .._kernel.eigensolver import level_numbers
from .._kernel.precision import tolerances
from .._kernel.sparse import multiply
from .solver import Problem, diagonalize


class Kept(NamedTuple):
    states: Array
    """(N, keep)"""
    whole: Array
    """(2,): the nearest values of keep, below and above, that cut no level; or keep twice."""
    spacing: Array
    """As `Diagnostics.cut_spacing`."""


def lowest_states(block: Patch, problem: Problem, keep: int, active: Array) -> Kept:
    """The ``keep`` lowest eigenstates of a block, by rising energy.

    Within a nearly degenerate level they are eigenstates of a fixed operator that has every
    symmetry. Each has a positive overlap with a fixed vector of positive entries.
    """
    spectrum = diagonalize(block, problem, active)
    energies, real = spectrum.energies, spectrum.energies.dtype
    tolerance = tolerances(real)
    level = level_numbers(energies, tolerance.degeneracy)
    above = jnp.sum(level <= level[keep - 1], dtype=jnp.int32)
    below = jnp.where(above > keep, jnp.sum(level < level[keep - 1], dtype=jnp.int32), keep)
    spacing = jnp.ones((), real)
    if keep < len(energies):
        spacing = (energies[keep] - energies[keep - 1]) / (energies[keep] - energies[0])

    groups = level_numbers(energies, tolerance.resolution).at[keep:].set(-1)
    levels = lowest_levels(spectrum, groups, keep)
    states = follow(functools.partial(multiply, problem.rows.columns), problem.rows.values, levels)

    d = len(problem.mirror.signs)
    sorter = _sorting_diagonal(d, block).astype(real)[:, None] * states
    sorter += 0.01 * states[mirrored_states(d, block.mirror)]
    together = levels.groups[:, None] == levels.groups
    sorter = jnp.where(together, states.conj().T @ sorter, 0) + jnp.diag(2 * levels.groups).astype(
        real
    )
    states = states @ eigenbasis(sorter, tolerance.degeneracy)

    overlap = (1 / np.sqrt(np.arange(len(states)) + np.e)).astype(real) @ states
    overlap = jnp.where(overlap == 0, 1, overlap)
    states *= overlap.conj() / jnp.abs(overlap)
    return Kept(states, jnp.stack([below, above]), jnp.where(above > keep, 0, spacing))


def _sorting_diagonal(d: int, block: Patch) -> np.ndarray:
    """Values in [0, 1] that rise with the sites' states, and tie only for mirror images.

    The function is concave, which puts an even cat state before its odd partner.
    """
    depth = np.minimum(np.arange(block.sites), block.mirror)
    value = digits(d, block.sites) ** 1.1 @ (1 + np.log1p(depth) / 10)
    return np.sqrt(value / max(value.max(), 1))
