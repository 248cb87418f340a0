"""Block Lanczos in each symmetry sector, for matrices too large to diagonalize.

The space grows from given vectors, so it holds every eigenstate that overlaps with them, with
as many copies of a degenerate level as they reach. It is kept orthogonal throughout, and grows
until the caller is satisfied with the Ritz pairs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.batching import lazy_switch
from .._runtime.precision import tolerances
from .eigensolver import solve_dense
from .sectors import Sectors
from .sparse import SparseRows, multiply, norm_bound

_BASIS_BYTES = 1_200_000_000
_ALWAYS_SOLVED = 4096
"""In a sector up to this size, the space may grow to the whole sector."""
_PANEL = 32
"""Basis vectors are read this many at a time, so that the cost follows their number."""
_FIRST_DEGREE = 40
_GROWTH = 1.4


class Ritz(NamedTuple):
    """The Ritz pairs of one sector, padded to K with pairs that nothing overlaps."""

    energies: Array
    """(K,), rising."""
    amplitudes: Array
    """(K, m): the starting vectors in the Ritz basis."""
    leak: Array
    """(m, K): for a combination x of Ritz vectors, |leak @ x| is what H takes out of the space."""
    rank: Array
    """Of the starting vectors, in this sector."""
    before: Array
    """Their rank in the earlier sectors."""


Reader = Callable[[Ritz], tuple[Array, Any, Array]]
"""Gives (K, m) combinations of the Ritz vectors, any other arrays, and whether they will do."""


class _Space(NamedTuple):
    basis: Array
    """(rows, C), orthonormal; zero from ``size`` on."""
    projected: Array
    """(rows, rows): the lower triangle of H in that basis, for the first ``done`` columns."""
    done: Array
    size: Array


def largest_space(capacity: int, m: int, dtype: Any) -> int:
    """How many basis vectors a sector of ``capacity`` states may get."""
    wanted = max(256 + 120 * m, capacity if capacity <= _ALWAYS_SOLVED else 0)
    return min(capacity, wanted, 8192, _BASIS_BYTES // (capacity * np.dtype(dtype).itemsize))


def in_each_sector(
    sectors: Sectors, start: Array, floor: float, capacities: Sequence[int], read: Reader
) -> tuple[Array, Any, Array]:
    """The sums over sectors of what ``read`` gives, and whether it was content in all of them.

    ``start`` is (N, m), with columns of norm up to one. Its directions in a sector count down to a
    norm of ``floor``. The first sums are states, (N, m).
    """
    start = multiply(*sectors.into, start)
    n = len(start)
    position = jnp.arange(n, dtype=jnp.int32)
    reached = jnp.abs(start).max(axis=1) > floor / start.size**0.5
    sizes, bound = jnp.append(sectors.sizes, 0), norm_bound(sectors.rows)

    def following(end: Any) -> Array:
        """The first state of the next sector that the vectors reach, or N."""
        hit = jnp.where(reached & (position >= end), position, n).min()
        same = sectors.numbers == jnp.append(sectors.numbers, -1)[hit]
        return jnp.where(same, position, n).min()

    def solve(capacity: int, carry: Any) -> Any:
        first, before, states, sums, content = carry
        corner = jnp.minimum(first, n - capacity)
        window = corner + position[:capacity]
        inside = (window >= first) & (window < first + sizes[first])
        columns, values = (lax.dynamic_slice_in_dim(x, corner, capacity, 1) for x in sectors.rows)
        rows = SparseRows(jnp.clip(columns - corner, 0, capacity - 1), jnp.where(inside, values, 0))
        part = jnp.where(inside[:, None], lax.dynamic_slice_in_dim(start, corner, capacity), 0)
        rank, new, rest, ok = _solve_sector(rows, part, floor, bound, before, read)
        states += lax.dynamic_update_slice_in_dim(jnp.zeros_like(states), new, corner, 0)
        sums = jax.tree.map(jnp.add, sums, rest)
        return following(first + sizes[first]), before + rank, states, sums, content & ok

    def larger_than(size: int, carry: Any) -> Array:
        return sizes[carry[0]] > size

    nothing = jnp.zeros_like(start), _blank(read, start)[1]
    carry = following(0), jnp.int32(0), *nothing, jnp.asarray(True)
    for capacity, smaller in zip(capacities, (*capacities[1:], 0), strict=True):
        carry = lax.while_loop(
            functools.partial(larger_than, smaller), functools.partial(solve, capacity), carry
        )
    return multiply(*sectors.out, carry[2]), carry[3], carry[4]


def _blank(read: Reader, start: Array) -> Any:
    square = start[: start.shape[1]]
    example = Ritz(square[0].real, square, square, jnp.int32(0), jnp.int32(0))
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(read, example))


def _solve_sector(
    rows: SparseRows, start: Array, floor: float, bound: Array, before: Array, read: Reader
) -> tuple[Array, Array, Any, Array]:
    capacity, m = start.shape
    limit = largest_space(capacity, m, start.dtype)
    noise = tolerances(start.dtype).symmetry
    width = min(16, max(1, 3 * m // 8))
    length = -(-(max(limit, m) + m + width) // _PANEL) * _PANEL

    first, rank = _orthonormal(start.T, floor)
    first = jnp.pad(first, ((0, m - len(first)), (0, 0)))
    seeds = first.conj() @ start
    basis = jnp.zeros((length, capacity), start.dtype).at[:m].set(first)
    space = _Space(basis, jnp.zeros((length, length), start.dtype), jnp.int32(0), rank)

    ladder = [limit]
    while ladder[0] > _GROWTH * _FIRST_DEGREE * max(1, width // 4):
        ladder.insert(0, int(ladder[0] / _GROWTH))
    solvers = [functools.partial(_diagonalize, size, limit) for size in ladder]
    targets = jnp.array(ladder, jnp.int32)

    def attempt(carry: Any) -> Any:
        stage, space = carry[:2]
        space = lax.while_loop(
            lambda s: s.done < jnp.minimum(s.size, targets[stage]),
            lambda s: _extend(rows, s, targets[stage], width, m, noise * bound),
            space,
        )
        fits = jnp.sum(targets < space.done, dtype=jnp.int32)
        energies, vectors = lazy_switch(fits, solvers, (space.projected, space.done, 2 * bound + 1))
        tail = lax.dynamic_slice_in_dim(space.projected, space.done, m)[:, :limit]
        amplitudes = vectors[:, :m].conj() @ seeds[:limit]
        ritz = Ritz(energies, amplitudes, (vectors @ tail.T).T, rank, before)
        combinations, rest, ok = read(ritz)
        return stage + 1, space, combinations.T @ vectors, rest, ok

    def unfinished(carry: Any) -> Array:
        stage, space, *_, ok = carry
        return ~ok & (stage < len(ladder)) & (space.done < space.size)

    stage = jnp.sum(targets[:-1] < _FIRST_DEGREE * rank, dtype=jnp.int32)
    nothing = jnp.zeros((m, limit), start.dtype)
    carry = stage, space, nothing, _blank(read, jnp.zeros((m, m), start.dtype))[1], rank == 0
    _, space, combinations, rest, ok = lax.while_loop(unfinished, attempt, carry)
    combinations = jnp.pad(combinations, ((0, 0), (0, length - limit)))
    return rank, lax.optimization_barrier(combinations @ space.basis).T, rest, ok


def _extend(rows: SparseRows, s: _Space, target: Array, width: int, m: int, floor: Array) -> _Space:
    """Apply H to the next ``width`` basis vectors, and append what is new in the result."""
    count = jnp.minimum(width, jnp.minimum(s.size, target) - s.done)
    block = lax.dynamic_slice_in_dim(s.basis, s.done, width)
    block = jnp.where(jnp.arange(width)[:, None] < count, block, 0)
    image = lax.optimization_barrier(multiply(*rows, lax.optimization_barrier(block.T)).T)

    # H is banded, so the first pass needs the latest vectors alone. The second pass, over all,
    # acts on unit vectors: a direction that cancelled to little is as orthogonal as the others.
    band = jnp.maximum(s.done - m - width, 0)
    new, known = _without(lax.dynamic_slice_in_dim(s.basis, band, 2 * m + width), image)

    def sweep(panel: Array, new: Array) -> Array:
        return _without(lax.dynamic_slice_in_dim(s.basis, panel * _PANEL, _PANEL), new)[0]

    new = lax.fori_loop(0, -(-s.size // _PANEL), sweep, _orthonormal(new, floor)[0])
    new, added = _orthonormal(new, 0.5)
    # Nothing reads the basis after this update, or XLA would copy all of it.
    basis = lax.dynamic_update_slice_in_dim(s.basis, new, s.size, 0)
    projected = lax.dynamic_update_slice(s.projected, known, (band, s.done))
    projected = lax.dynamic_update_slice(projected, new.conj() @ image.T, (s.size, s.done))
    return _Space(basis, projected, s.done + count, s.size + jnp.minimum(added, count))


def _without(basis: Array, vectors: Array) -> tuple[Array, Array]:
    """The rows of ``vectors`` less their parts along ``basis``, and those parts."""
    parts = lax.optimization_barrier(basis @ vectors.conj().T).conj()
    return vectors - parts.T @ basis, parts


def _orthonormal(vectors: Array, floor: Any) -> tuple[Array, Array]:
    """Rows that span those of ``vectors`` down to ``floor``, then zeros; and their number."""
    directions, sigma, _ = jnp.linalg.svd(vectors.T, full_matrices=False)
    real = sigma > floor
    return jnp.where(real[:, None], directions.T, 0), real.sum(dtype=jnp.int32)


def _diagonalize(size: int, limit: int, operand: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Solve the first ``size`` basis vectors, and pad the answer to ``limit``."""
    projected, done, ceiling = operand
    used = jnp.arange(size) < done
    matrix = jnp.where(used[:, None] & used, projected[:size, :size], 0)
    found = solve_dense(matrix + jnp.diag(jnp.where(used, 0, ceiling)))
    vectors = jnp.pad(jnp.where(used[:, None], found.vectors, 0), (0, limit - size))
    return jnp.pad(found.energies, (0, limit - size), constant_values=ceiling), vectors
