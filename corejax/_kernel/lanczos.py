"""Block Lanczos in each symmetry sector, for matrices too large to diagonalize.

The space grows from given vectors, so it holds every eigenstate that overlaps with them, with
as many copies of a degenerate level as they reach. It grows until the caller is satisfied with the
Ritz pairs. A small basis is stored and kept orthogonal. Of a large one only the last few blocks
are, and a second pass makes it again to sum the states that were asked for.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.batching import lazy_switch
from .._runtime.devices import is_on_cpu
from .._runtime.memory import usable_bytes
from .._runtime.precision import tolerances
from .eigensolver import solve_dense
from .sectors import Sectors
from .sparse import SparseRows, multiply, norm_bound

_STORED_BYTES = 400_000_000
"""Of a basis on a CPU. An accelerator stores up to an eighth of its memory."""
_ALWAYS_SOLVED = 4096
"""In a sector up to this size, the space may grow to the whole sector."""
_PANEL = 32
"""Basis vectors are read this many at a time, so that the cost follows their number."""
_WIDEST = 16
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
    before: Any
    """Their rank in the earlier sectors."""


Reader = Callable[[Ritz], tuple[Array, Any, Array]]
"""Gives (K, m) combinations of the Ritz vectors, any other arrays, and whether they will do."""


class _Space(NamedTuple):
    basis: Array
    """(rows, C), orthonormal; zero from ``size`` on. Or a window that begins at `_band`."""
    projected: Array
    """(rows, rows): the lower triangle of H in that basis, for the first ``done`` columns."""
    done: Array
    size: Array
    sums: Array | None
    """(m, C): with a window, the combinations of the vectors so far that were asked for."""


def largest_space(capacity: int, m: int) -> int:
    """How many basis vectors a sector of ``capacity`` states may get."""
    wanted = max(256 + 120 * m, capacity if capacity <= _ALWAYS_SOLVED else 0)
    return min(capacity, wanted, 8192)


def stored_vectors(capacity: int, m: int, limit: int, dtype: Any) -> int:
    """How many are held at once, if there may be ``limit``."""
    return limit if is_stored(limit * capacity * np.dtype(dtype).itemsize) else min(5 * m, limit)


def stored_bytes(basis_bytes: int) -> int:
    """The most that a growing basis of up to that size holds at once."""
    return min(basis_bytes, _STORED_BYTES if is_on_cpu() else usable_bytes() // 8)


def is_stored(basis_bytes: int) -> bool:
    return basis_bytes == stored_bytes(basis_bytes)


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
        # A sector has only a share of the vectors.
        shape = max(1, 3 * start.shape[1] // 8), largest_space(*part.shape)
        rank, new, rest, ok = solve_sector(rows, part, shape, floor, bound, before, read)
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


def solve_sector(
    rows: SparseRows,
    start: Array,
    shape: tuple[int, int],
    floor: float,
    bound: Array,
    before: Any,
    read: Reader,
) -> tuple[Array, Array, Any, Array]:
    """The rank of ``start``, and what ``read`` gives.

    ``shape`` says on how many vectors H acts at a time, and how many there may be in all.
    """
    (capacity, m), width, limit = start.shape, min(shape[0], _WIDEST), shape[1]
    noise = tolerances(start.dtype).symmetry
    stored = stored_vectors(capacity, m, limit, start.dtype) == limit
    length = -(-(max(limit, m) + m + width) // _PANEL) * _PANEL

    first, rank = _orthonormal(start.T, floor)
    first = jnp.pad(first, ((0, m - len(first)), (0, 0)))
    seeds = first.conj() @ start

    ladder = [limit]
    while ladder[0] > _GROWTH * _FIRST_DEGREE * max(1, width // 4):
        ladder.insert(0, int(ladder[0] / _GROWTH))
    solvers = [functools.partial(_diagonalize, size, limit) for size in ladder]
    targets = jnp.array(ladder, jnp.int32)

    def attempt(weights: Array, carry: Any) -> Any:
        stage, space = carry[:2]
        space = lax.while_loop(
            lambda s: s.done < jnp.minimum(s.size, targets[stage]),
            lambda s: _extend(rows, s, targets[stage], width, noise * bound, weights),
            space,
        )
        fits = jnp.sum(targets < space.done, dtype=jnp.int32)
        energies, vectors = lazy_switch(fits, solvers, (space.projected, space.done, 2 * bound + 1))
        tail = lax.dynamic_slice_in_dim(space.projected, space.done, m)[:, :limit]
        amplitudes = vectors[:, :m].conj() @ seeds[:limit]
        ritz = Ritz(energies, amplitudes, (vectors @ tail.T).T, rank, before)
        combinations, rest, ok = read(ritz)
        weights = jnp.pad(combinations.T @ vectors, ((0, 0), (0, length - limit)))
        return stage + 1, space, weights, rest, ok

    def unfinished(carry: Any) -> Array:
        stage, space, *_, ok = carry
        return ~ok & (stage < len(ladder)) & (space.done < space.size)

    def one_pass(weights: Array) -> tuple[_Space, Array, Any, Array]:
        basis = jnp.zeros((length if stored else 2 * (m + width), capacity), start.dtype)
        projected = jnp.zeros((length, length), start.dtype)
        sums = None if stored else weights[:, :m] @ first
        space = _Space(basis.at[:m].set(first), projected, jnp.int32(0), rank, sums)
        stage = jnp.sum(targets[:-1] < _FIRST_DEGREE * rank, dtype=jnp.int32)
        carry = stage, space, nothing, blank, rank == 0
        return lax.while_loop(unfinished, functools.partial(attempt, weights), carry)[1:]

    nothing = jnp.zeros((m, length), start.dtype)
    blank = _blank(read, jnp.zeros((m, m), start.dtype))[1]
    if stored:
        space, weights, rest, ok = one_pass(nothing)

        def add(panel: Array, sums: Array) -> Array:
            own = lax.dynamic_slice_in_dim(weights, panel * _PANEL, _PANEL, 1)
            return sums + own @ lax.dynamic_slice_in_dim(space.basis, panel * _PANEL, _PANEL)

        return rank, lax.fori_loop(0, -(-space.done // _PANEL), add, 0 * first).T, rest, ok

    def again(_: Any, carry: Any) -> Any:
        space, weights, rest, ok = one_pass(carry[0])
        same = jnp.abs(weights - carry[0]).max() <= noise * jnp.abs(weights).max()
        return weights, space.sums, rest, ok & same

    # Round-off grows in the recursion, so both passes must run the very same code.
    _, sums, rest, ok = lax.fori_loop(0, 2, again, (nothing, 0 * first, blank, jnp.asarray(False)))
    return rank, sums.T, rest, ok


def _extend(
    rows: SparseRows, s: _Space, target: Array, width: int, floor: Array, weights: Array
) -> _Space:
    """Apply H to the next ``width`` basis vectors, and append what is new in the result."""
    count, m = jnp.minimum(width, jnp.minimum(s.size, target) - s.done), len(weights)
    band = _band(s.done, m, width)
    forgotten = 0 if s.sums is None else band
    block = lax.dynamic_slice_in_dim(s.basis, s.done - forgotten, width)
    block = jnp.where(jnp.arange(width)[:, None] < count, block, 0)
    image = lax.optimization_barrier(multiply(*rows, lax.optimization_barrier(block.T)).T)

    # H is banded, so the first sweep needs the latest vectors alone. The second, over all, acts on
    # unit vectors: a direction that cancelled to little is as orthogonal as the others.
    latest = lax.dynamic_slice_in_dim(s.basis, band - forgotten, 2 * m + width)
    new, known = _without(latest, image)

    def sweep(panel: Array, new: Array) -> Array:
        return _without(lax.dynamic_slice_in_dim(s.basis, panel * _PANEL, _PANEL), new)[0]

    new = _orthonormal(new, floor)[0]
    if s.sums is None:
        new = lax.fori_loop(0, -(-s.size // _PANEL), sweep, new)
    else:
        new = _without(latest, new)[0]
    new, added = _orthonormal(new, 0.5)
    # Nothing reads the basis after this update, or XLA would copy all of it.
    basis = lax.dynamic_update_slice_in_dim(s.basis, new, s.size - forgotten, 0)
    projected = lax.dynamic_update_slice(s.projected, known, (band, s.done))
    projected = lax.dynamic_update_slice(projected, new.conj() @ image.T, (s.size, s.done))
    done, sums = s.done + count, None
    if s.sums is not None:
        sums = s.sums + lax.dynamic_slice_in_dim(weights, s.size, width, 1) @ new
        padded = jnp.pad(basis, ((0, width), (0, 0)))
        basis = lax.dynamic_slice_in_dim(padded, _band(done, m, width) - band, len(basis))
    return _Space(basis, projected, done, s.size + jnp.minimum(added, count), sums)


def _band(done: Array, m: int, width: int) -> Array:
    """The first basis vector that H links to the next ones."""
    return jnp.maximum(done - m - width, 0)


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
    # Padded as it is, it would be transposed at its full size, which takes longer than to solve it.
    flat = lax.optimization_barrier(jnp.where(used[:, None], found.vectors, 0).ravel())
    rows = jnp.pad(flat.reshape(size, size), ((0, 0), (0, limit - size)))
    vectors = jnp.pad(rows.ravel(), (0, (limit - size) * limit)).reshape(limit, limit)
    return jnp.pad(found.energies, (0, limit - size), constant_values=ceiling), vectors
