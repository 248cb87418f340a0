"""The basis of a sector: one state for each orbit of its group, named by the orbit's first.

NumPy makes tables over the halves of the sites. A program takes them as arguments and makes the
long ones, so its size does not depend on the number of states.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.sparse import pick
from .charges import Space, classes_of
from .operations import by_halves
from .splitting import Sector


class Outline(NamedTuple):
    """A sector, by the halves of its states. Those of its charge are counted in rising order."""

    second: Any
    """How many states the second half has."""
    states: Any
    before: Any
    """(half,): how many have an earlier first half."""
    place: Any
    """(half,): how many second halves of the same charge come earlier."""
    by_class: Any
    """(half,): the second halves, by their charge."""
    partners: Any
    """(half,): where those that fit each first half begin in that list."""
    images: Any
    masks: Any
    """(group, 2, half) both, as from `Operation.by_halves`."""


class Basis(NamedTuple):
    states: Array
    """(capacity,): the first of each orbit, and beyond the sector any valid state."""
    roots: Array
    """(capacity,): the square root of the orbit's size, and beyond the sector 0."""


def capacity_for(size: int) -> int:
    """Programs are shared by all sectors up to a capacity. Large ones are worth a closer fit."""
    steps = (step * 4**power for power in range(5, 16) for step in (1, 1.5, 2, 3))
    return int(next(n for n in steps if n >= size and (n > 2**17 or n in (2**10, 2**13, 2**16))))


def half_for(space: Space) -> int:
    """The length of the tables over a half."""
    return max(256, len(classes_of(space).first))


def outline_of(space: Space, sector: Sector, half: int, group: int = 1) -> Outline:
    """Its group is repeated until it has at least that many members, which changes nothing."""
    first, second, total, _ = classes_of(space)
    sizes = np.bincount(second)
    starts, by_class = sizes.cumsum() - sizes, np.argsort(second, kind="stable")
    fits = total == sector.charge
    counts = (fits @ sizes)[first]
    tables = [by_halves(operation, space.odd) for operation in sector.group]
    tables *= max(1, group // len(tables))
    return Outline(
        second=np.int32(len(second)),
        states=np.int32(sector.states),
        before=padded([counts.cumsum() - counts], half, sector.states)[0],
        place=padded([np.argsort(by_class) - starts[second]], half)[0],
        by_class=padded([by_class], half)[0],
        partners=padded([(fits @ starts)[first]], half)[0],
        images=np.stack([padded(images, half) for images, _ in tables]),
        masks=np.stack([padded(masks, half) for _, masks in tables]),
    )


def padded(tables: Sequence[np.ndarray], length: int, fill: int = 0) -> np.ndarray:
    """(tables, ..., length)"""
    found = np.full((len(tables), *tables[0].shape[:-1], length), fill, np.int32)
    for rows, table in zip(found, tables, strict=True):
        rows[..., : table.shape[-1]] = table
    return found


def split(states: Array, second: Any) -> tuple[Array, Array]:
    return lax.div(states, second), lax.rem(states, second)


def added(tables: Array, halves: tuple[Array, Array]) -> Array:
    return pick(tables[0], halves[0]) + pick(tables[1], halves[1])


def number_of(outline: Outline, states: Array) -> Array:
    """Among those of the sector's charge."""
    first, second = split(states, outline.second)
    return pick(outline.before, first) + pick(outline.place, second)


def basis_of(outline: Outline, count: int, capacity: int, real: Any) -> tuple[Basis, Array]:
    """Also (count,), for each state of the charge: twice its basis state, plus 1 for a minus sign.

    That is negative if the sector has no part of it.
    """
    numbers = jnp.minimum(jnp.arange(count, dtype=jnp.int32), outline.states - 1)
    first = jnp.searchsorted(outline.before, numbers, side="right") - 1
    second = pick(outline.by_class, pick(outline.partners - outline.before, first) + numbers)
    states = first * outline.second + second

    def visit(carry: Any, tables: Any) -> tuple[Any, None]:
        earliest, minus, fixed = carry
        image, own = _image(tables, (first, second))
        # The signs of the operations that fix a state sum to their number, or to 0.
        fixed += jnp.where(image == states, 1 - 2 * own, 0)
        return (jnp.minimum(image, earliest), jnp.where(image < earliest, own, minus), fixed), None

    zero = jnp.zeros(count, jnp.int8)
    earliest, minus, fixed = lax.scan(visit, (states, zero, zero), outline[-2:])[0]
    leads = (earliest == states) & (fixed > 0) & (jnp.arange(count) < outline.states)
    so_far = jnp.cumsum(leads, dtype=jnp.int32)
    where = jnp.where(fixed > 0, 2 * pick(so_far, number_of(outline, earliest)) - 2 + minus, -1)

    slots = jnp.arange(capacity, dtype=jnp.int32)
    chosen = jnp.where(slots < so_far[-1], jnp.searchsorted(so_far, slots + 1), 0)
    roots = jnp.sqrt(len(outline.images) / pick(fixed, chosen).astype(real))
    return Basis(pick(states, chosen), jnp.where(slots < so_far[-1], roots, 0)), where


def members_of(outline: Outline, basis: Basis) -> tuple[Array, Array]:
    """(group, capacity) each: a basis state is the sum of these states with these amplitudes."""
    halves = split(basis.states, outline.second)
    images, minus = lax.map(lambda tables: _image(tables, halves), outline[-2:])
    return images, (1 - 2 * minus) * basis.roots / len(images)


def _image(tables: tuple[Array, Array], halves: tuple[Array, Array]) -> tuple[Array, Array]:
    images, masks = tables
    shared = pick(masks[0], halves[0]) & pick(masks[1], halves[1])
    return added(images, halves), (lax.population_count(shared) & 1).astype(jnp.int8)
