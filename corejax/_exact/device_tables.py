"""The basis and the table of a real sector, made on the device: for sectors of millions of states.

A program takes tables over the halves of the sites as arguments, and makes the long ones from
them. So its size does not depend on the number of states, and an entry takes four or five bytes.
"""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.sparse import pick
from .._operators.terms import Terms, digits, halves
from .._runtime.programs import program
from .._runtime.recent import recent
from .charges import LinTables, Space, lin_tables
from .hops import Hops, flattened
from .operations import Operation, State, images_of_halves
from .sectors import Sector

_UNROLLED = 40
"""Up to this many hops are one sweep over the vector, and more would compile slowly."""
_FEW_VALUES = 4
"""With so few, the vector is first multiplied by each. That saves one of a hop's two look-ups."""
_SHORTEST_HALF = 256
"""Tables over a half are padded to this length, so that small clusters share their programs."""


class Outline(NamedTuple):
    """A sector, by the halves of its states."""

    lin: LinTables
    images: Any
    masks: Any
    """(group, 2, half) both. The parts of an image add up, and there is a minus sign if the masks
    share an odd number of bits."""


class Representatives(NamedTuple):
    codes: Array
    """(capacity,): the smallest of each orbit, and beyond the sector any valid one."""
    norms: Array
    """(capacity,): the square root of the orbit's size, and beyond the sector 0."""


class DeviceHops(NamedTuple):
    """`Hops`, with their weights and fermions as tables over the halves: (..., 2, half)."""

    second_states: Any
    half_states: Any
    values: Any
    steps: Any
    strings: Any
    fermions: Any
    """The bits that ``strings`` refers to, or None without fermions."""
    entries: Any
    diagonal: tuple[Any, Any]


class DeviceTable(NamedTuple):
    basis: Representatives
    columns: Array
    values: Array | None
    """(hops, capacity) both. With few values, the column is one of the multiplied vectors."""


def capacity_for(size: int) -> int:
    """Programs are shared by all sectors up to a capacity. Large ones are worth a closer fit."""
    steps = (step * 4**power for power in range(5, 16) for step in (1, 1.5, 2, 3))
    return int(next(n for n in steps if n >= size and (n > 2**17 or n in (2**10, 2**13, 2**16))))


def device_hops(hops: Hops, odd: State) -> DeviceHops:
    d, sites = len(odd), hops.weights.shape[1]
    half = max(_SHORTEST_HALF, d ** (sites - sites // 2))

    def by_halves(weights: np.ndarray) -> np.ndarray:
        return padded(halves(weights[..., None] * np.arange(d)), half).swapaxes(0, 1)

    first, second = halves(np.outer(2 << np.arange(sites), odd))
    return DeviceHops(
        np.int32(len(second)),
        by_halves(hops.weights),
        hops.values,
        hops.steps,
        hops.strings.astype(np.int32),
        padded([first + 1, second], half) if any(odd) else None,
        hops.entries,
        (by_halves(hops.diagonal_weights), hops.diagonal_entries),
    )


def outline_of(space: Space, sector: Sector, half: int, group: int = 1) -> Outline:
    """Its group is repeated until it has at least that many elements, which changes nothing."""
    lin, elements = lin_tables(space, sector.charge), sector.group
    elements *= max(1, group // len(elements))
    offsets = padded([lin.first_offsets], half, lin.states)[0]
    return Outline(
        LinTables(*lin[:2], offsets, *padded(lin[3:], half)),
        np.stack([padded(images_of_halves(*x.permutation), half) for x in elements]),
        np.stack([padded(_sign_masks(x, space.odd), half) for x in elements]),
    )


def _sign_masks(operation: Operation, odd: State) -> list[np.ndarray]:
    """Bits 0 and 1 carry the sign within each half. The others count the fermions of the first
    half that pass each of the second."""
    n, d, sites = len(operation.sites), len(odd), np.array(operation.sites)
    cut, passing = n - n // 2, np.triu(sites[:, None] > sites).astype(int)
    parts = slice(cut), slice(cut, n)
    fermions = [np.array(odd)[digits(d, count)] for count in (cut, n - cut)]
    first, second = (
        flips + np.sum(own @ passing[part, part] * own, axis=1)
        for flips, own, part in zip(halves(np.array(operation.flips)), fermions, parts, strict=True)
    )
    first, bits = first + int(2 * operation.phase), 4 << np.arange(n - cut)
    across = fermions[0] @ passing[parts] % 2
    return [across @ bits + 2 + first % 2, fermions[1] @ bits + 2 * (second % 2) + 1]


def padded(tables: Sequence[np.ndarray], length: int, fill: int = 0) -> np.ndarray:
    """(tables, ..., length)"""
    found = np.full((len(tables), *tables[0].shape[:-1], length), fill, np.int32)
    for rows, table in zip(found, tables, strict=True):
        rows[..., : table.shape[-1]] = table
    return found


def halves_of(codes: Array, second_states: Any) -> tuple[Array, Array]:
    return lax.div(codes, second_states), lax.rem(codes, second_states)


def added(tables: Array, halves: tuple[Array, Array]) -> Any:
    return pick(tables[0], halves[0]) + pick(tables[1], halves[1])


def _numbers(lin: LinTables, codes: Array) -> Any:
    first, second = halves_of(codes, lin.second_states)
    return pick(lin.first_offsets, first) + pick(lin.second_ranks, second)


def _basis(outline: Outline, count: int, capacity: int, real: Any) -> tuple[Representatives, Array]:
    """Also (count,), for each state of the charge: twice its orbit, plus 1 for a minus sign.

    That is negative if the sector has no part of it.
    """
    lin = outline.lin
    numbers = jnp.minimum(jnp.arange(count, dtype=jnp.int32), lin.states - 1)
    first = jnp.searchsorted(lin.first_offsets, numbers, side="right") - 1
    second = pick(lin.partner_starts - lin.first_offsets, first) + numbers
    second = pick(lin.second_by_charge, second)
    codes = first * lin.second_states + second

    def visit(carry: Any, element: Any) -> tuple[Any, None]:
        smallest, minus, fixed = carry
        image, odd = _image(element, (first, second))
        # The signs of the elements that fix a state sum to their number, or to 0.
        fixed += jnp.where(image == codes, 1 - 2 * odd, 0)
        return (jnp.minimum(image, smallest), jnp.where(image < smallest, odd, minus), fixed), None

    zero = jnp.zeros(count, jnp.int8)
    elements = outline.images, outline.masks
    smallest, minus, fixed = lax.scan(visit, (codes, zero, zero), elements)[0]
    leads = (smallest == codes) & (fixed > 0) & (jnp.arange(count) < lin.states)
    so_far = jnp.cumsum(leads, dtype=jnp.int32)
    where = jnp.where(fixed > 0, 2 * pick(so_far, _numbers(lin, smallest)) - 2 + minus, -1)
    slots = jnp.arange(capacity, dtype=jnp.int32)
    chosen = jnp.where(slots < so_far[-1], jnp.searchsorted(so_far, slots + 1), 0)
    norms = jnp.sqrt(len(outline.images) / pick(fixed, chosen).astype(real))
    return Representatives(pick(codes, chosen), jnp.where(slots < so_far[-1], norms, 0)), where


def members_of(outline: Outline, basis: Representatives) -> tuple[Array, Array]:
    """(group, capacity) each: a basis state is the sum of these states with these amplitudes."""
    parts = halves_of(basis.codes, outline.lin.second_states)
    images, minus = lax.map(lambda element: _image(element, parts), (outline.images, outline.masks))
    return images, (1 - 2 * minus) * basis.norms / len(images)


def _image(element: tuple[Array, Array], halves: tuple[Array, Array]) -> tuple[Array, Array]:
    images, masks = element
    shared = pick(masks[0], halves[0]) & pick(masks[1], halves[1])
    return added(images, halves), (lax.population_count(shared) & 1).astype(jnp.int8)


def table_for(
    space: Space, sector: Sector, hops: DeviceHops, capacity: int, real: np.dtype
) -> DeviceTable:
    """The latest are kept for the next coupling."""

    def make() -> DeviceTable:
        outline = outline_of(space, sector, hops.half_states.shape[-1])
        return table_of(capacity * len(sector.group), capacity, real, outline, hops)

    digest = hashlib.sha1(pickle.dumps(hops), usedforsecurity=False).digest()
    return recent((space, sector, digest, capacity, real), make)


@program(static=3, derivative=False, optimize=1)
def table_of(
    count: int, capacity: int, real: np.dtype, outline: Outline, hops: DeviceHops
) -> DeviceTable:
    """With room for ``count`` states of the sector's charge."""
    basis, where = _basis(outline, count, capacity, real)
    parts, absent = halves_of(basis.codes, hops.second_states), 2 * len(hops.entries)

    def tabulate(hop: Any) -> tuple[Array, Array | None]:
        half_states, values, steps, strings = hop
        state = added(half_states, parts)
        step = pick(steps, state)
        reached = pick(where, _numbers(outline.lin, basis.codes + step))
        minus = reached
        if hops.fermions is not None:
            minus += lax.population_count(added(hops.fermions, parts) & pick(strings, state))
        present = (step != 0) & (reached >= 0) & (basis.norms > 0)
        value = jnp.where(present, 2 * pick(values, state) - 2 + (minus & 1), absent)
        column = jnp.where(present, reached >> 1, 0).astype(jnp.uint32)
        if len(hops.entries) <= _FEW_VALUES and absent * capacity < 2**31:
            return value.astype(jnp.uint32) * capacity + column, None
        return column, value.astype(np.min_scalar_type(absent))

    each_hop = hops.half_states, hops.values, hops.steps, hops.strings
    return DeviceTable(basis, *lax.map(tabulate, each_hop))


def table_bytes(count: int, capacity: int, hops: DeviceHops) -> int:
    """While it is made."""
    return 32 * count + capacity * (16 + 6 * len(hops.steps))


def multiplier(
    table: DeviceTable, hops: DeviceHops, terms: Terms
) -> tuple[Callable[[Array], Array], Array]:
    """The Hamiltonian as a function of a vector, and a bound on its eigenvalues."""
    flat, (codes, norms), hopping = flattened(terms), table.basis, (table.columns, table.values)
    parts = halves_of(codes, hops.second_states)

    def add_diagonal(total: Array, copy: Any) -> tuple[Array, None]:
        return total + pick(pick(flat.real, copy[1]), added(copy[0], parts)), None

    diagonal = (norms > 0) * lax.scan(add_diagonal, jnp.zeros_like(norms), hops.diagonal)[0]
    values, inverse = pick(flat, hops.entries), jnp.where(norms > 0, 1 / norms, 0)
    values = jnp.append(jnp.stack([values, -values], axis=1).ravel(), flat[0])

    def apply(vector: Array) -> Array:
        amplitudes = inverse * vector
        if table.values is None:
            amplitudes = jnp.append((values[:-1, None] * amplitudes).ravel(), values[-1])
        # Otherwise XLA would look the values up once for a whole loop, and store them all.
        amplitudes, numbers = lax.optimization_barrier((amplitudes, values))

        def add(total: Any, hop: Any) -> tuple[Array, None]:
            found = pick(amplitudes, hop[0])
            return total + (found if hop[1] is None else pick(numbers, hop[1]) * found), None

        total = jnp.zeros_like(vector)
        if len(table.columns) <= _UNROLLED:
            for i in range(len(table.columns)):
                total = add(total, jax.tree.map(lambda x, i=i: x[i], hopping))[0]
        else:
            total = lax.scan(add, total, hopping, unroll=8)[0]
        return diagonal * vector + norms * total

    sizes = pick(jnp.roll(jnp.abs(values), 1)[::2], hops.values)
    return apply, jnp.abs(diagonal).max() + sizes.max(axis=1).sum()
