"""A Hamiltonian in the basis of a sector: four or five bytes an entry, whatever its couplings are.

A *hop* is one way in which one copy of a term changes its sites. The table gives for each hop and
basis state the state that is reached, and a code for the *value*: entries of the terms that are
equal have the same, and a minus sign has another.
"""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.sparse import SparseRows, pick
from .._lattices.patch import Patch
from .._operators.terms import Terms, digits, halves, strides
from .._runtime.programs import program
from .._runtime.recent import recent
from .basis import Basis, Outline, added, basis_of, number_of, outline_of, padded, split
from .charges import Space
from .splitting import Sector

_UNROLLED = 40
"""Up to this many hops are one sweep over the vector, and more would compile slowly."""
_FEW_VALUES = 4
"""With so few, the vector is first multiplied by each. That saves one of a hop's two look-ups."""


class Hops(NamedTuple):
    """Each array runs over the hops first, and last over a half's states or over the copy's."""

    second: Any
    """How many states the second half has."""
    own: Any
    """(hops, 2, half): these add up to the state of the copy."""
    values: Any
    """The number of the value, from 1; or 0 if there is no such hop."""
    steps: Any
    """From the basis state to the one that is reached."""
    strings: Any
    """A bit for each site whose fermion gives a minus sign. Bit 0 gives one in any case."""
    fermions: Any
    """(2, half): the bits that are set, or None without fermions."""
    changes: Any
    """(hops,): equal for those that reach the same state."""
    entries: Any
    """(values,): an entry of the terms that has each, counted from 1."""
    diagonal: tuple[Any, Any]
    """``own`` for the diagonals of the copies, and their entries."""


class Table(NamedTuple):
    basis: Basis
    columns: Array
    codes: Array | None
    """(hops, capacity) both. With few values, the column is one of the multiplied vectors."""


def hops_of(space: Space, patch: Patch, patterns: Sequence[np.ndarray], half: int) -> Hops:
    """The ``patterns`` are zero and equal where the terms are. Changes of a charge are left out."""
    d, n, odd = space.d, space.sites, np.array(space.odd)
    weights, bits = strides(d, n), 2 << np.arange(n)
    offsets = 1 + np.cumsum([0, *(pattern.size for pattern in patterns)])
    length = max(map(len, patterns))
    flat = np.concatenate([[0], *((p - np.diag(p.diagonal())).ravel() for p in patterns)])
    _, firsts, alike = np.unique(flat, return_index=True, return_inverse=True)
    entries = np.sort(firsts)
    numbers = np.searchsorted(entries, firsts[alike])
    hops: list[Any] = []
    diagonals: list[Any] = []
    changes: dict[int, int] = {}
    for pattern, copies, offset in zip(patterns, patch.placements, offsets, strict=False):
        for copy in map(list, copies if pattern.any() else ()):
            old, rows = digits(d, len(copy)), np.arange(len(pattern))
            table = np.zeros((n, d), int)
            table[copy] = np.outer(strides(d, len(copy)), np.arange(d))
            own = padded(halves(table), half)
            charges = space.reduced(space.values[:, copy, old].sum(axis=-1).T)
            counted = (pattern != 0) & (charges[:, None] == charges).all(axis=-1)
            if counted.diagonal().any():
                diagonals.append((own, offset + rows * (len(rows) + 1)))
            # The fermions of the copy pass those before them, and come in the order of the term.
            earlier = [sum(bits[j] for j in range(i) if j not in copy) for i in copy]
            strings = np.bitwise_xor.reduce(odd[old] * earlier, axis=1)
            passing = np.triu(np.greater.outer(copy, copy))
            strings += np.sum(odd[old] @ passing * odd[old], axis=1) % 2
            for shift in old[1:]:
                # A site of several spins changes one at a time, which XOR keeps to one hop.
                new = old ^ shift if d.bit_count() == 1 else (old + shift) % d
                columns = new @ strides(d, len(copy))
                if (present := counted[rows, columns]).any():
                    values = numbers[offset + rows * len(rows) + columns]
                    parts = values, (new - old) @ weights[copy], strings ^ strings[columns]
                    change = changes.setdefault(int(shift @ weights[copy]), len(changes))
                    hops.append((own, *(present * part for part in parts), change))

    def stacked(items: list[Any], number: int, last: int) -> np.ndarray:
        blank = np.zeros((2, 1) if number == 0 else 1)
        return padded([item[number] for item in items] or [blank], last)

    first, second = halves(np.outer(bits, odd))
    return Hops(
        second=np.int32(len(second)),
        own=stacked(hops, 0, half),
        values=stacked(hops, 1, length),
        steps=stacked(hops, 2, length),
        strings=stacked(hops, 3, length),
        fermions=padded([first + 1, second], half) if odd.any() else None,
        changes=np.array([hop[-1] for hop in hops] or [0], np.int32),
        entries=np.pad(entries[1:], (0, len(entries) == 1)).astype(np.int32),
        diagonal=(stacked(diagonals, 0, half), stacked(diagonals, 1, length)),
    )


def table_for(space: Space, sector: Sector, hops: Hops, capacity: int, real: np.dtype) -> Table:
    """The latest are kept for the next coupling."""

    def make() -> Table:
        outline = outline_of(space, sector, hops.own.shape[-1])
        return table_of(capacity * len(sector.group), capacity, real, outline, hops)

    digest = hashlib.sha1(pickle.dumps(hops), usedforsecurity=False).digest()
    return recent((space, sector, digest, capacity, real), make)


@program(static=3, derivative=False, optimize=1)
def table_of(count: int, capacity: int, real: np.dtype, outline: Outline, hops: Hops) -> Table:
    """With room for ``count`` states of the sector's charge."""
    basis, where = basis_of(outline, count, capacity, real)
    parts, absent = split(basis.states, hops.second), 2 * len(hops.entries)

    def tabulate(hop: Any) -> tuple[Array, Array | None]:
        own, values, steps, strings = hop
        state = added(own, parts)
        step = pick(steps, state)
        reached = pick(where, number_of(outline, basis.states + step))
        minus = reached
        if hops.fermions is not None:
            minus += lax.population_count(added(hops.fermions, parts) & pick(strings, state))
        present = (step != 0) & (reached >= 0) & (basis.roots > 0)
        code = jnp.where(present, 2 * pick(values, state) - 2 + (minus & 1), absent)
        column = jnp.where(present, reached >> 1, 0).astype(jnp.uint32)
        if len(hops.entries) <= _FEW_VALUES and absent * capacity < 2**31:
            return code.astype(jnp.uint32) * capacity + column, None
        return column, code.astype(np.min_scalar_type(absent))

    return Table(basis, *lax.map(tabulate, (hops.own, hops.values, hops.steps, hops.strings)))


def table_bytes(count: int, capacity: int, hops: Hops) -> int:
    """While it is made."""
    return 32 * count + capacity * (16 + 6 * len(hops.own))


def multiplier(table: Table, hops: Hops, terms: Terms) -> tuple[Callable[[Array], Array], Array]:
    """The Hamiltonian as a function of a vector, and a bound on its eigenvalues."""
    diagonal, values, inverse = _numbers(table, hops, terms)
    hopping = table.columns, table.codes

    def apply(vector: Array) -> Array:
        amplitudes = inverse * vector
        if table.codes is None:
            amplitudes = jnp.append((values[:-1, None] * amplitudes).ravel(), values[-1])
        # Otherwise XLA would look the values up once for a whole loop, and store them all.
        amplitudes, own = lax.optimization_barrier((amplitudes, values))

        def add(total: Any, hop: Any) -> tuple[Array, None]:
            found = pick(amplitudes, hop[0])
            return total + (found if hop[1] is None else pick(own, hop[1]) * found), None

        total = jnp.zeros_like(vector)
        if len(table.columns) <= _UNROLLED:
            for i in range(len(table.columns)):
                total = add(total, jax.tree.map(lambda x, i=i: x[i], hopping))[0]
        else:
            total = lax.scan(add, total, hopping, unroll=8)[0]
        return diagonal * vector + table.basis.roots * total

    sizes = pick(jnp.roll(jnp.abs(values), 1)[::2], hops.values)
    return apply, jnp.abs(diagonal).max() + sizes.max(axis=1).sum()


@program(static=2, derivative=False, optimize=1)
def rows_of(size: int, changes: int, table: Table, hops: Hops, terms: Terms) -> SparseRows:
    """The first ``size`` rows, with the hops summed that make the same of these ``changes``."""
    capacity, table = len(table.basis.states), jax.tree.map(lambda x: x[..., :size], table)
    diagonal, values, inverse = _numbers(table, hops, terms)
    columns, rows = table.columns.astype(jnp.int32), jnp.arange(size, dtype=jnp.int32)
    codes, columns = split(columns, np.int32(capacity))
    codes = codes if table.codes is None else table.codes
    values = pick(values, codes) * pick(inverse, columns)
    values = jax.ops.segment_sum(values, hops.changes, changes) * table.basis.roots
    columns = jax.ops.segment_max(columns, hops.changes, changes)
    return SparseRows(jnp.vstack([rows, columns]), jnp.vstack([diagonal, values]))


def _numbers(table: Table, hops: Hops, terms: Terms) -> tuple[Array, Array, Array]:
    """The diagonal, the value of each code, and 1 / ``roots``."""
    flat = jnp.concatenate([np.zeros(1, terms[0].dtype), *(term.ravel() for term in terms)])
    roots, parts = table.basis.roots, split(table.basis.states, hops.second)

    def add(total: Array, copy: Any) -> tuple[Array, None]:
        return total + pick(pick(flat.real, copy[1]), added(copy[0], parts)), None

    diagonal = lax.scan(add, jnp.zeros_like(roots), hops.diagonal)[0]
    values = pick(flat, hops.entries)
    values = jnp.append(jnp.stack([values, -values], axis=1).ravel(), flat[0])
    return jnp.where(roots > 0, diagonal, 0), values, jnp.where(roots > 0, 1 / roots, 0)
