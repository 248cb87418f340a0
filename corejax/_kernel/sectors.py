"""The sectors of a sparse Hermitian matrix, found from the matrix itself.

Basis states that no chain of entries connects lie in different sectors. That covers every
symmetry that is diagonal in the basis, Z_n and U(1) alike. One involution, which permutes the
basis up to signs, halves each of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._runtime.precision import tolerances
from .sparse import SparseRows, pick


class Involution(NamedTuple):
    images: Array
    """(N,): where each basis state goes."""
    signs: Array
    """(N,)"""


class Sectors(NamedTuple):
    """A matrix in a basis where it is block diagonal, with the largest blocks first."""

    rows: SparseRows
    into: SparseRows
    """The change to that basis."""
    out: SparseRows
    """And back."""
    numbers: Array
    """(N,): the sector of each new basis state."""
    sizes: Array
    """(N,): the size of that sector."""


def components(rows: SparseRows, images: Array) -> Array:
    """(N,): the first of the basis states that each is connected to, or is an image of."""
    states = jnp.arange(len(images), dtype=jnp.int32)
    neighbours = jnp.vstack([jnp.where(_counts(rows.values), rows.columns, states), states, images])

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lowest = pick(carry[0], neighbours).min(axis=0)
        lowest = pick(lowest, lowest)
        return lowest, jnp.any(lowest != carry[0])

    return lax.while_loop(lambda carry: carry[1], spread, (states, jnp.asarray(True)))[0]


def sectors_of(rows: SparseRows, labels: Array, involution: Involution) -> Sectors:
    """Split ``rows``, of order one, by the ``labels`` of `components` and by parity.

    A pair of images gives its even combination to the earlier state, and its odd one to the later.
    """
    images, signs = involution
    states = jnp.arange(len(images), dtype=jnp.int32)
    alone, later = images == states, images < states
    own = jnp.where(alone, 1, jnp.where(later, -(0.5**0.5), 0.5**0.5)).astype(signs.dtype)
    other = jnp.where(alone, 0, signs * 0.5**0.5)
    odd = later | (alone & (signs < 0))

    numbers = 2 * labels + odd
    sizes = pick(jnp.zeros(2 * len(states), jnp.int32).at[numbers].add(1), numbers)
    sizes, numbers, order = lax.sort((-sizes, numbers, states), num_keys=3)
    position = jnp.zeros_like(states).at[order].set(states)
    partner = pick(position, images)

    # <a|H|b> = <first state of a|H|b> / <that state|a>, because H|b> lies in the sector.
    columns, values = (jax.vmap(pick, (0, None))(jnp.asarray(x), order) for x in rows)
    alike = pick(odd, columns) == pick(odd, order)
    weights = jnp.where(alike, pick(own, columns), pick(other, columns)) / pick(own, order)
    columns = jnp.where(alike, pick(position, columns), pick(partner, columns))
    amplitudes = jnp.stack([own, other])
    return Sectors(
        rows=SparseRows(columns, jnp.where(_counts(values), weights * values, 0)),
        into=SparseRows(jnp.stack([order, pick(images, order)]), pick(amplitudes.T, order).T),
        out=SparseRows(jnp.stack([position, partner]), amplitudes),
        numbers=numbers,
        sizes=-sizes,
    )


def one_sector(rows: SparseRows) -> Sectors:
    n = rows.values.shape[1]
    same = SparseRows(
        jnp.arange(n, dtype=jnp.int32)[None], jnp.ones((1, n), rows.values.real.dtype)
    )
    return Sectors(rows, same, same, jnp.zeros(n, jnp.int32), jnp.full(n, n, jnp.int32))


def shared_sectors(labels: Array, states: Array) -> tuple[Array, Array]:
    """Which pairs of the columns of ``states`` the matrix can couple, and whether each is pure."""
    present = jnp.abs(states) > tolerances(states.dtype).input
    first = jnp.where(present, labels[:, None], len(labels)).min(axis=0)
    pure = jnp.all(~present | (labels[:, None] == first))
    return ~pure | (first[:, None] == first), pure


def _counts(values: Array) -> Array:
    return jnp.abs(values) > tolerances(values.dtype).symmetry
