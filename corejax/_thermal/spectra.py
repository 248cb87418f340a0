"""All levels of some graphs of one size, with their shifts by observables and by couplings.

They serve any field, and any temperature for which the ``tie`` is small. On a CPU and outside
``jit`` the arrays are NumPy's, which compiles nothing and can do without eigenvectors; elsewhere
they are JAX's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._connected.tables import Graphs, Places
from .._kernel.multilinear import Taylor
from .._kernel.perturbed_levels import Shifts, shifts_of
from .._runtime.devices import is_on_cpu
from .._runtime.programs import is_staged, program
from .._runtime.recent import recent
from .correlations import pairs_of, patterns_of
from .plan import Plan, pattern_of
from .sectors import Links, bases_of, links_of, sectors_of

BRA, KET = 1, 2
"""The variables that multiply O† and O. The higher bits are those of derivatives by couplings."""
_AT_ONCE = 2**18
"""So many entries stay in a processor's cache."""
_A_READING = 16
"""At least so many graphs share one pass over the projected terms, which outgrow any cache."""
_ON_AN_ACCELERATOR = 256
"""A GPU takes so many times `_AT_ONCE`, which is half a gigabyte. It has not been tuned."""


class Operators(NamedTuple):
    """The rests of `Split` at known couplings. A list runs over the sizes of links.

    A coefficient of an expansion has two axes for `BRA` and `KET`, and one for each derivative.
    """

    hamiltonian: list[Any]
    """(colours, states, states)"""
    changes: dict[int, list[Any]]
    """Of that, as a `Taylor` expansion. `BRA` alone is left out, as the adjoint of `KET`."""
    responding: list[Any]
    """(sites, kinds, states, states): on single blocks, and wanted to second order."""
    singles: list[Any]
    pairs: list[Any]
    """Likewise on one block and on two, and wanted to first order."""
    tie: Any
    """Levels within this are taken together."""


class Levels(NamedTuple):
    """Of one sector. Each array has a first axis over the graphs, and a last over the levels."""

    energies: Any
    shifts: list[Shifts]
    """By the observables; then by each of the ``responding``, ``singles`` and ``pairs``."""


class _Terms(NamedTuple):
    """All that any of the graphs has, for each size of link."""

    places: list[Any]
    colours: list[Any]
    counts: Any
    """(graphs, terms)"""
    kinds: Any
    """(graphs, blocks)"""


def levels_of(
    plan: Plan, graphs: Graphs, places: Places, order: int, operators: Operators
) -> list[Levels]:
    """For each sector."""
    blocks, space = graphs.kinds.shape[1], plan.space
    terms, found = _terms_of(graphs), list[Levels]()
    wanted: list[Any] = [(plan.patterns, places)]
    wanted += [
        ([pattern_of(x)], [own])
        for x, own in zip(patterns_of(plan), (places[0], pairs_of(blocks)), strict=False)
    ]
    on_host = is_on_cpu() and not is_staged()
    key = on_host, blocks, space, places, *(x.tobytes() for own, _ in wanted for x in own)
    sectors = sectors_of(space, blocks)

    def tables(number: int) -> list[Links]:
        return [links_of(space, blocks, sectors[number].codes, *own) for own in wanted]

    for number, basis in enumerate(bases_of(space, blocks)):
        links = recent((*key, number), functools.partial(tables, number))
        if is_staged():
            # One sector after another, or XLA would hold them all in memory at once.
            operators = lax.optimization_barrier((operators, found[-1:]))[0]
        own = (_of_sector if on_host else _on_device)(order, terms, links, basis, operators)
        found.append(own if is_staged() else jax.device_get(own))
    return found


def in_chunks(function: Callable[[Any], Any], arrays: Any, entries: int, xp: Any) -> Any:
    """Along the first axis of the ``arrays``. The function needs so many ``entries`` for each."""
    count, total = max(1, _AT_ONCE // entries), len(jax.tree.leaves(arrays)[0])
    if xp is np:
        starts = range(0, total, count)
        found = [function(jax.tree.map(lambda x, i=i: x[i : i + count], arrays)) for i in starts]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

    def one(own: Any) -> Any:
        return jax.tree.map(lambda x: x[0], function(jax.tree.map(lambda x: x[None], own)))

    most = min(total, max(1, _ON_AN_ACCELERATOR * _AT_ONCE // entries))
    return lax.map(one, arrays, batch_size=None if is_on_cpu() else most)


def _terms_of(graphs: Graphs) -> _Terms:
    places, colours, counts = [], [], []
    for where, which in zip(graphs.places, graphs.colours, strict=True):
        rows, _ = present = np.nonzero(which >= 0)
        used, numbers = np.unique([where[present], which[present]], axis=1, return_inverse=True)
        counts.append(np.zeros((len(which), used.shape[1]), np.int8))
        counts[-1][rows, numbers.ravel()] = 1
        places.append(used[0])
        colours.append(used[1])
    return _Terms(places, colours, np.hstack(counts), graphs.kinds)


def _of_sector(
    order: int, terms: _Terms, links: list[Links], basis: Any, operators: Operators
) -> Levels:
    xp, tie = operators.tie.__array_namespace__(), operators.tie
    states, (graphs, count) = len(links[0].numbers if basis is None else basis), terms.counts.shape

    def dense(values: Any, own: Links = links[0]) -> Any:
        if own.numbers is None:
            return _projected(values, own, basis)
        matrix = xp.take(values, own.numbers, axis=-1)
        if basis is None:
            return matrix
        columns = basis.astype(xp.result_type(tie, 1j) if basis.dtype.kind == "c" else tie.dtype)
        return columns.conj().T @ matrix @ columns

    # To project each term on the multiplets is quicker than each graph, if they are fewer.
    by_term = basis is not None and 0 < count < graphs

    def elements(matrices: list[Any]) -> Any:
        each = zip(matrices, terms.colours, terms.places, links[0].entries, strict=True)
        found = [_values(x, colours, entries[places]) for x, colours, places, entries in each]
        values = xp.moveaxis(xp.concatenate(found, axis=-2), -2, 0)
        copies = values[:1].size // values.shape[-1]
        return in_chunks(dense, values, copies * states**2, xp) if by_term else values

    hamiltonian = elements(operators.hamiltonian)
    changes = {key: elements(matrices) for key, matrices in operators.changes.items()}
    probes = *operators.responding, *operators.singles, *operators.pairs

    def of_graphs(chunk: tuple[Any, Any]) -> Levels:
        counts, kinds = chunk

        def summed(values: Any) -> Any:
            total = xp.tensordot(counts.astype(tie.dtype), values, 1)
            return total if by_term else dense(total)

        if not changes and not probes:
            return Levels(xp.linalg.eigvalsh(summed(hamiltonian)), [{}])
        energies, vectors = xp.linalg.eigh(summed(hamiltonian))
        front = slice(None), *(2 + order) * [None]

        def turned(matrices: Any) -> Any:
            return vectors[front].conj().mT @ matrices @ vectors[front]

        def on_places(matrices: Any, colours: Any, own: Links) -> Any:
            values = xp.moveaxis(_values(matrices, colours, own.entries[0]), 0, 2)
            return values[:, :, :, *order * [None]]

        every = {key: turned(summed(values)) for key, values in changes.items()}
        every |= {BRA: every[KET].conj().mT} if KET in every else {}
        couplings = {key: x for key, x in every.items() if not key & (BRA | KET)}

        def response(matrices: Any) -> Shifts:
            own = turned(dense(on_places(matrices, kinds, links[1]), links[1]))
            kets = own.reshape(len(own), 1, -1, *own.shape[3:])
            return shifts({**couplings, BRA: kets.swapaxes(1, 2).conj().mT, KET: kets})

        def mean(matrices: Any, colours: Any, own: Links) -> Shifts:
            values = on_places(matrices, colours, own)
            if couplings:
                return shifts({**couplings, KET: turned(dense(values, own))})
            products = vectors[:, own.rows].conj() * vectors[:, own.columns]
            means = values.reshape(len(values), -1, values.shape[-1]) @ products
            return {(1, KET): means.reshape(*values.shape[:-1], -1)}

        def shifts(perturbation: Taylor) -> Shifts:
            return shifts_of(energies[front], perturbation, tie)

        first, second = np.transpose(pairs_of(kinds.shape[1]))
        found = [shifts(every), *map(response, operators.responding)]
        found += [mean(x, kinds, links[1]) for x in operators.singles]
        for single, pair in zip(operators.singles, operators.pairs, strict=True):
            found.append(mean(pair, single.shape[1] * kinds[:, first] + kinds[:, second], links[2]))
        return Levels(energies, found)

    size = states if not by_term else basis.shape[1]
    copies = 1 + sum(x[:1].size // hamiltonian[:1].size for x in changes.values() if x.size)
    copies += terms.kinds.shape[1] ** 2 * sum(map(len, probes))
    entries = copies * size**2
    entries = min(entries, _AT_ONCE // _A_READING) if by_term and xp is np else entries
    return in_chunks(of_graphs, (terms.counts, terms.kinds), entries, xp)


_on_device = program(static=1, derivative=False)(_of_sector)


def _projected(values: np.ndarray, links: Links, basis: np.ndarray) -> np.ndarray:
    from scipy.sparse import csr_array

    def one(own: np.ndarray) -> np.ndarray:
        (used,) = own.nonzero()
        where = links.rows[used], links.columns[used]
        return basis.conj().T @ (csr_array((own[used], where), 2 * [len(basis)]) @ basis)

    found = np.array([one(own) for own in values.reshape(-1, values.shape[-1])])
    return found.reshape(*values.shape[:-1], *found.shape[1:])


def _values(matrices: Any, colours: Any, entries: Any) -> Any:
    """On each link, for terms of these ``colours``. The ``entries`` are theirs among `Links`."""
    xp, flat = matrices.__array_namespace__(), matrices.reshape(*matrices.shape[:-2], -1)
    signed = xp.concatenate([xp.zeros_like(flat[..., :1]), flat, -flat], axis=-1)
    places = signed.shape[-1] * colours[..., None] + entries
    return xp.take(signed.reshape(*flat.shape[:-2], -1), places, axis=-1)
