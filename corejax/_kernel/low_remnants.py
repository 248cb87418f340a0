"""The remnant states from the lowest levels of each sector, with a proof that it was enough.

Remnants can lie anywhere in the spectrum, but mostly lie low. This gives no derivatives.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.precision import tolerances
from .eigensolver import Spectrum, next_window
from .remnants import Remnants, find_remnants
from .sectors import Sectors
from .sparse import multiply, norm_bound
from .tridiagonal import Tridiagonal, lowest_pairs

SMALLEST = 96
"""A smaller sector is solved whole in about the same time."""
_UNTOUCHED = 1e-6
"""An amplitude in a sector that is as good as none, beside any useful ``min_overlap``."""


class _Partial(NamedTuple):
    first: Array
    """The first basis state that is still to be solved."""
    rows: Array
    """How many eigenpairs there are so far."""
    energies: Array
    vectors: Array
    limits: Array
    """For each basis state, the energy below which its sector's spectrum is complete."""
    highest: Array
    form: Tridiagonal


def find_low_remnants(
    sectors: Sectors, kept: Array, min_overlap: Any, capacities: Sequence[int]
) -> tuple[Remnants, Array]:
    """As `find_remnants` without a resolvent; and whether the whole spectrum gives the same."""
    n, tolerance = len(kept), tolerances(kept.dtype)
    part = _solved(sectors, capacities)
    energies, order = lax.sort_key_val(
        jnp.minimum(part.energies, part.highest), jnp.arange(len(part.energies), dtype=jnp.int32)
    )
    spectrum = Spectrum(energies, part.vectors[:, :n], (sectors.into, sectors.out, order))
    found = find_remnants(spectrum, kept, min_overlap)
    _, members, levels = found.levels.resolvent
    margin = tolerance.degeneracy * (energies[-1] - energies[0])

    # A level that is missing matters if a kept state was still free there and lies in its sector,
    amplitudes = multiply(*sectors.into, kept) @ found.triangulated
    reached = part.limits[:n, None] <= levels + margin
    touched = jnp.any(reached & (jnp.abs(amplitudes) > _UNTOUCHED))
    # or if it is degenerate with a remnant state.
    form = Tridiagonal(part.form.diagonal[:n], part.form.off_diagonal[:n])
    below, above = form.count_below(jnp.stack([levels - 2 * margin, levels + 2 * margin]))
    alone = jnp.all(above - below == members.sum(axis=0))
    proven = (part.first == n) & ~touched & alone & (found.overlaps.min() >= min_overlap)
    return found._replace(levels=found.levels._replace(resolvent=None)), proven


def _solved(sectors: Sectors, capacities: Sequence[int]) -> _Partial:
    """Sector by sector, each at the smallest capacity that holds it, as in `solve_in_sectors`."""
    n, bound = len(sectors.sizes), norm_bound(sectors.rows) + 1
    # With room past the end, every window can begin at its sector.
    smaller = (*capacities[1:], 0)
    room, most = n + max(np.subtract(capacities, smaller)), n // 7

    def count(capacity: int) -> int:
        """Of levels. In a sector with a charge, fewer lie below a remnant, as others hold them."""
        return capacity // (8 if 3 * capacity > n else 13)

    columns, values = (jnp.pad(x, ((0, 0), (0, room - n))) for x in sectors.rows)
    sizes = jnp.append(sectors.sizes, 0)

    def solve(capacity: int, p: _Partial) -> _Partial:
        end = next_window(sectors, p.first, capacity)
        slots = jnp.arange(capacity, dtype=jnp.int32)
        inside = slots < end - p.first
        own, entries = (
            lax.dynamic_slice_in_dim(x, p.first, capacity, 1) for x in (columns, values)
        )
        matrix = jnp.diag(jnp.where(inside, 0, 1.5 * bound).astype(values.dtype))
        matrix = matrix.at[slots, jnp.clip(own - p.first, 0, capacity - 1)].add(
            jnp.where(inside, entries, 0), mode="promise_in_bounds", wrap_negative_indices=False
        )
        round_off = 32 * jnp.finfo(bound.dtype).eps
        low = lowest_pairs(matrix, end - p.first, count(capacity), bound, round_off)
        usable = low.energies < jnp.minimum(low.limit, bound)

        def put(whole: Array, piece: Array, *corner: Array) -> Array:
            return lax.dynamic_update_slice(whole, piece, corner)

        return _Partial(
            end,
            p.rows + count(capacity),
            put(p.energies, jnp.where(usable, low.energies, jnp.inf), p.rows),
            put(p.vectors, jnp.where(usable[:, None], low.vectors, 0), p.rows, p.first),
            put(p.limits, jnp.full(capacity, low.limit), p.first),
            jnp.maximum(p.highest, low.highest),
            Tridiagonal(*(put(*pair, p.first) for pair in zip(p.form, low.form, strict=True))),
        )

    def is_next(capacity: int, below: int, p: _Partial) -> Array:
        fits = (sizes[p.first] > below) & (sizes[p.first] <= capacity)
        return fits & (p.rows + count(capacity) < most)

    zero, blank = jnp.int32(0), jnp.zeros(room, bound.dtype)
    energies, vectors = jnp.full(most, jnp.inf, bound.dtype), jnp.zeros((most, room), values.dtype)
    part = _Partial(zero, zero, energies, vectors, blank, -bound, Tridiagonal(blank, blank))
    for capacity, below in zip(capacities, smaller, strict=True):
        wanted = functools.partial(is_next, capacity, below)
        part = lax.while_loop(wanted, functools.partial(solve, capacity), part)
    return part
