"""Every eigenpair of a Hermitian matrix, found whole or one symmetry sector at a time."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .sectors import Sectors
from .sparse import SparseRows, densify, multiply, norm_bound, pick


class Spectrum(NamedTuple):
    energies: Array
    """(N,), rising."""
    vectors: Array
    """(N, N), an eigenvector a row. With sectors, in their basis and their order."""
    sectors: tuple[SparseRows, SparseRows, Array] | None = None
    """The change into the sectors' basis, the change back, and the row of each energy."""

    def project(self, states: Array) -> Array:
        """(N, m): columns in the eigenbasis."""
        if self.sectors is None:
            return (self.vectors @ states.conj()).conj()
        into, _, order = self.sectors
        return pick(self.vectors @ multiply(*into, states).conj(), order).conj()

    def expand(self, amplitudes: Array) -> Array:
        """The inverse of `project`."""
        if self.sectors is not None:
            amplitudes = jnp.zeros_like(amplitudes).at[self.sectors[2]].set(amplitudes)
        # The barriers keep the transposes out of the product, which XLA would run far slower.
        rows = lax.optimization_barrier(amplitudes.T)
        states = lax.optimization_barrier(rows @ self.vectors).T
        return states if self.sectors is None else multiply(*self.sectors[1], states)

    def lowest(self, count: int) -> Array:
        """(N, count): the lowest eigenvectors."""
        if self.sectors is None:
            return self.vectors[:count].T
        return multiply(*self.sectors[1], pick(self.vectors, self.sectors[2][:count]).T)


def solve_dense(matrix: Array) -> Spectrum:
    energies, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return Spectrum(energies, vectors.T)


def solve_in_sectors(sectors: Sectors, capacities: Sequence[int]) -> Spectrum:
    """Diagonalize each sector at the smallest of ``capacities`` that holds it.

    The sectors' sizes are only known at run time, so there is a loop for each capacity. They
    fall from N. Small sectors share a call: a block-diagonal matrix keeps them apart. A last sector
    of size 0 is left as it is, and must be diagonal.
    """
    n = len(sectors.sizes)
    ceiling = 2 * norm_bound(sectors.rows) + 1
    sizes = jnp.append(sectors.sizes, 0)

    def solve(capacity: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Overwrite the next blocks of the matrix with their eigenvectors."""
        first, energies, matrix = carry
        end = next_window(sectors, first, capacity)
        corner = jnp.minimum(first, n - capacity)
        position = corner + jnp.arange(capacity)
        inside = (position >= first) & (position < end)
        square = inside[:, None] & inside
        # Other slots get levels beyond the spectrum, so that each eigenvector lands in its place.
        padding = jnp.where(inside, 0, jnp.where(position < first, -ceiling, ceiling))
        # Without the barrier, XLA copies the whole matrix to read this slice after the update.
        old = lax.optimization_barrier(lax.dynamic_slice(matrix, (corner, corner), 2 * [capacity]))
        found = solve_dense(jnp.where(square, old, 0).T.conj() + jnp.diag(padding))
        levels = jnp.where(
            inside, found.energies, lax.dynamic_slice(energies, [corner], [capacity])
        )
        return (
            end,
            lax.dynamic_update_slice(energies, levels, [corner]),
            lax.dynamic_update_slice(
                matrix, jnp.where(square, found.vectors, old), (corner, corner)
            ),
        )

    def larger_than(size: int, carry: Any) -> Array:
        return sizes[carry[0]] > size

    if len(capacities) == 1:
        return solve_dense(densify(sectors.rows))._replace(
            sectors=(sectors.into, sectors.out, jnp.arange(n))
        )
    matrix = densify(sectors.rows)
    carry = jnp.int32(0), matrix.diagonal().real, matrix
    for capacity, smaller in zip(capacities, (*capacities[1:], 0), strict=True):
        carry = lax.while_loop(
            functools.partial(larger_than, smaller), functools.partial(solve, capacity), carry
        )
    energies, order = lax.sort_key_val(carry[1], jnp.arange(n, dtype=jnp.int32))
    return Spectrum(energies, carry[2], (sectors.into, sectors.out, order))


def next_window(sectors: Sectors, first: Array, capacity: int) -> Array:
    """Where the whole sectors end that fit in ``capacity`` basis states from the ``first``."""
    n = len(sectors.numbers)
    beyond = jnp.append(sectors.numbers, -1)[jnp.minimum(first + capacity, n)]
    return jnp.sum(
        (jnp.arange(n) < first + capacity) & (sectors.numbers != beyond), dtype=jnp.int32
    )


def level_numbers(energies: Array, tolerance: Any, width: Array | None = None) -> Array:
    """Number the distinct levels from 0; ``tolerance`` is relative to the spectrum's width."""
    width = energies[-1] - energies[0] if width is None else width
    split = jnp.diff(energies, prepend=energies[:1]) > tolerance * width
    return jnp.cumsum(split, dtype=jnp.int32)
