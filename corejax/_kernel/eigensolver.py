"""Every eigenpair of a Hermitian matrix, found whole or one symmetry sector at a time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Spectrum(NamedTuple):
    energies: Array
    """(N,), rising."""
    vectors: Array
    """(N, N), an eigenvector a row."""


class SparseRows(NamedTuple):
    """A matrix as W entries a row; entries in the same column add up."""

    columns: Array | np.ndarray
    """(N, W)"""
    values: Array
    """(N, W)"""


class Sectors(NamedTuple):
    """The symmetry-adapted basis of an abelian group that permutes the basis up to phases.

    A basis state then appears in at most one adapted state of each of the S sectors.
    Larger sectors come first.
    """

    sizes: Array
    """(S,)"""
    slot: Array
    """(S, N): the adapted state in which each basis state appears."""
    amplitude: Array
    """(S, N): its amplitude there, or 0."""
    leads: Array
    """(S, N): true for one basis state of each adapted state, in the order of the slots."""


def solve_dense(matrix: Array) -> Spectrum:
    energies, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return Spectrum(energies, vectors.T)


def densify(rows: SparseRows) -> Array:
    n = len(rows.values)
    empty = jnp.zeros((n, n), rows.values.dtype)
    return empty.at[jnp.arange(n)[:, None], rows.columns].add(rows.values)


def solve_in_sectors(rows: SparseRows, sectors: Sectors, capacity: int) -> Spectrum:
    """Diagonalize a matrix that has the symmetry; no sector may exceed ``capacity``."""
    count, n = sectors.slot.shape
    position = jnp.arange(capacity)
    columns = jnp.asarray(rows.columns)
    # Unused slots get a level above the whole spectrum, so they come last in their sector.
    ceiling = 2 * jnp.abs(rows.values).sum(axis=1).max() + 1

    def solve(s: Array, found: Spectrum) -> Spectrum:
        slot, amplitude, used = sectors.slot[s], sectors.amplitude[s], position < sectors.sizes[s]
        (lead,) = jnp.nonzero(sectors.leads[s], size=capacity)
        # <a|H|b> = <lead of a|H|b> / <lead of a|a>, because H|b> lies in the sector.
        weight = jnp.where(used, 1 / amplitude[lead], 0)
        values = weight[:, None] * rows.values[lead] * amplitude[columns[lead]]
        block = densify(SparseRows(slot[columns[lead]], values))
        energies, vectors = solve_dense(block + jnp.diag(jnp.where(used, 0, ceiling)))
        return Spectrum(
            found.energies.at[s].set(jnp.where(used, energies, jnp.inf)),
            found.vectors.at[s].set(vectors[:, slot] * amplitude),
        )

    empty = Spectrum(
        jnp.full((count, capacity), jnp.inf, ceiling.dtype),
        jnp.zeros((count, capacity, n), rows.values.dtype),
    )
    found = lax.fori_loop(0, jnp.count_nonzero(sectors.sizes), solve, empty)
    order = jnp.argsort(found.energies.ravel())[:n]
    return Spectrum(found.energies.ravel()[order], found.vectors.reshape(-1, n)[order])


def level_numbers(energies: Array, tolerance: float) -> Array:
    """Number the distinct levels from 0; ``tolerance`` is relative to the spectrum's width."""
    split = jnp.diff(energies, prepend=energies[:1]) > tolerance * (energies[-1] - energies[0])
    return jnp.cumsum(split, dtype=jnp.int32)
