"""A Hamiltonian in the basis of a sector: a table without couplings, and its matrix with them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._kernel.sparse import SparseRows, pick
from .._runtime.memory import require_bytes
from .basis import Basis, Orbits
from .hops import Hops, flattened
from .operations import digits_of

_AT_ONCE = 2**17
"""So many entries are looked up together, within the processor's cache."""
_BYTES_AN_ENTRY = 40
"""The table, the values, and a complex matrix on each of two cores, where half are not zero."""


class Table(NamedTuple):
    """Each array has a last axis over the orbits. It serves every sector that has those."""

    places: Any
    """(targets, orbits): of the states that the hops reach, as from `Orbits.places`."""
    values: Any
    """(hops, orbits): twice the number of the hop's value, plus 1 for a fermion's minus sign."""
    diagonals: Any
    """(copies, orbits): the state of each copy that has a diagonal."""


def table_of(orbits: Orbits, hops: Hops) -> Table:
    states, codes, length = orbits.states, orbits.representatives, hops.values.shape[1]
    needed = _BYTES_AN_ENTRY * len(hops.steps) * len(codes)
    require_bytes(needed, len(codes), "A sector of that cluster", "Use fewer sites.", on_host=True)
    table = Table(
        np.empty((hops.targets[-1] + 1, len(codes)), np.int32),
        np.empty((len(hops.steps), len(codes)), np.min_scalar_type(2 * len(hops.entries) + 1)),
        np.empty((len(hops.diagonal_weights), len(codes)), np.min_scalar_type(length)),
    )
    # Single precision holds these sums exactly, and has a fast product.
    weights = hops.weights.astype(np.float32)
    diagonal_weights = hops.diagonal_weights.astype(np.float32)
    starts, values = length * np.arange(len(weights))[:, None], 2 * hops.values
    firsts, count = np.flatnonzero(np.diff(hops.targets, prepend=-1)), _AT_ONCE // len(weights) + 1
    for part in (slice(start, start + count) for start in range(0, len(codes), count)):
        digits = digits_of(codes[part], states.d, states.sites)
        floats = digits.astype(np.float32)
        index = (weights @ floats).astype(np.intp) + starts
        table.diagonals[:, part] = diagonal_weights @ floats
        table.values[:, part] = values.take(index)
        if any(states.odd):
            fermions = 1 + (2 << np.arange(states.sites)) @ np.take(states.odd, digits)
            table.values[:, part] += np.bitwise_count(hops.strings.take(index) & fermions) & 1
        steps = hops.steps.take(index)
        if len(firsts) < len(steps):
            # Of hops with one target, each has the same step or none.
            steps = np.bitwise_or.reduceat(steps, firsts)
        table.places[:, part] = orbits.places(codes[part] + steps)
    return table


def entries_of(table: Table, hops: Hops, terms: Sequence[Any]) -> tuple[Any, Any]:
    """Between product states: the diagonal, and (targets, orbits). NumPy's arrays or JAX's."""
    flat = flattened(terms)
    xp, copies = flat.__array_namespace__(), len(table.diagonals)
    starts = hops.diagonal_entries.shape[1] * np.arange(copies, dtype=np.int32)[:, None]
    diagonal = pick(pick(flat.real, hops.diagonal_entries.ravel()), starts + table.diagonals)
    values = xp.concatenate([flat[:1], pick(flat, hops.entries)])
    values = pick(xp.stack([values, -values], axis=1).ravel(), table.values)
    if len(table.places) < len(values):
        merge = np.arange(len(table.places))[:, None] == hops.targets
        values = merge.astype(values.dtype) @ values
    return diagonal.sum(axis=0), values


def rows_of(table: Table, hops: Hops, terms: Sequence[Any], signs: Any, norms: Any) -> SparseRows:
    """The matrix in a real sector. NumPy's arrays or JAX's.

    Its basis states have ``signs / norms`` on their members. Where ``norms`` is 0, so is the row.
    """
    diagonal, values = entries_of(table, hops, terms)
    xp, present = values.__array_namespace__(), norms > 0
    amplitudes = (signs * (present / xp.where(present, norms, 1))).T.ravel()
    values *= norms * pick(amplitudes, table.places)
    columns = xp.arange(len(norms), dtype=np.int32)[None], table.places // len(signs)
    return SparseRows(xp.concatenate(columns), xp.concatenate([present[None] * diagonal, values]))


class Matrices:
    """SciPy's matrices for the sectors of one `Basis`, which differ only in phases."""

    def __init__(self, basis: Basis, hops: Hops, terms: Sequence[np.ndarray]) -> None:
        table, order = table_of(basis.orbits, hops), basis.orbits.order
        diagonal, values = entries_of(table, hops, terms)
        own = order * np.arange(basis.size, dtype=np.int32)
        values, places = np.c_[diagonal, values.T], np.c_[own, table.places.T]
        present = values != 0
        present[:, 0] = True
        places, self.size = places[present], basis.size
        self._starts = np.append(0, present.sum(axis=1).cumsum()).astype(np.int32)
        self._columns = places // order
        self._elements = (places - order * self._columns).astype(np.min_scalar_type(order))
        amplitudes = (basis.phases / basis.norms).T.ravel()
        self._values = (values * basis.norms[:, None])[present] * amplitudes.take(places)
        self.entries = basis.size + int(np.count_nonzero(table.values > 1))
        """Before those in one column are summed. A budget counts its work in these."""

    def __call__(self, characters: np.ndarray) -> Any:
        """A ``csr_array``, in which the rows and columns of absent orbits mean nothing."""
        import scipy.sparse

        values = self._values * characters.conj().take(self._elements)
        return scipy.sparse.csr_array((values, self._columns, self._starts), 2 * (self.size,))
