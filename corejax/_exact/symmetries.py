"""The symmetries of a cluster, read from the entries of its terms.

Nothing is declared, so no coupling that breaks one can be dropped.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lattices.patch import Patch, Placements
from .._operators.terms import digits
from .._runtime.precision import tolerances
from .._tensors.spin import raising_operator
from .charges import Space, space_of
from .operations import Operation, State, acting_on_all

_ALL_SWAPS_UP_TO = 4
"""On larger sites only the flip is tried, and the reversal of a cell."""


class Local(NamedTuple):
    """A matrix with its copies. Entries and differences up to ``noise`` are round-off."""

    matrix: np.ndarray
    copies: Placements
    noise: float


class Symmetries(NamedTuple):
    space: Space
    operations: tuple[Operation, ...] = ()
    raising: np.ndarray | None = None
    """S+ on a site, if there is an SU(2) whose Sz is diagonal."""


def locals_of(patch: Patch, terms: Sequence[Any], noise: float) -> list[Local]:
    pairs = zip(terms, patch.placements, strict=False)
    return [Local(_cleaned(term, noise), where, noise) for term, where in pairs]


def projector_on(states: np.ndarray, copies: Placements) -> Local:
    """Its symmetries are those of the span of the columns."""
    matrix, noise = states @ states.conj().T, tolerances(states.dtype).input
    return Local(_cleaned(matrix, noise), copies, noise)


def _cleaned(matrix: np.ndarray, noise: float) -> np.ndarray:
    """Without the entries that `_coded` would take for zeros."""
    return np.where(np.maximum(np.abs(matrix.real), np.abs(matrix.imag)) > noise, matrix, 0)


def symmetries_of(
    patch: Patch, sums: Sequence[Sequence[Local]], odd: State, cell: tuple[int, ...]
) -> Symmetries:
    """Those that each of the ``sums`` has. A site is a ``cell`` of smaller ones of these sizes."""
    sums = [[own for own in terms if own.copies and own.matrix.any()] for terms in sums]
    copies = tuple(tuple(own.copies for own in terms) for terms in sums)
    codes = tuple(_coded(terms) for terms in sums)
    space, operations = _from_codes(patch, copies, codes, odd, cell)
    # SU(2) conserves Sz.
    if not space.complete or 0 not in space.orders:
        return Symmetries(space, operations)
    everything = [(own.matrix, own.noise) for terms in sums for own in terms]
    return Symmetries(space, operations, raising_operator(everything, odd))


def _coded(terms: Sequence[Local]) -> tuple[bytes, ...]:
    """Integers in place of the entries, which are zero, equal or opposite where those are."""
    if not terms:
        return ()
    entries = tuple(own.matrix.astype(complex).tobytes() for own in terms)
    return _codes_of(entries, min(own.noise for own in terms))


@functools.lru_cache(maxsize=16)
def _codes_of(entries: tuple[bytes, ...], noise: float) -> tuple[bytes, ...]:
    """All clusters of one sum have the same terms."""
    parts = np.frombuffer(b"".join(entries))
    sizes, places = np.unique(np.append(np.abs(parts), 0), return_inverse=True)
    # A run of close sizes is cut each time it has grown by the noise, or it could hide a coupling.
    starts = np.maximum.accumulate(sizes * (np.diff(sizes, prepend=0) > noise))
    floors = starts + (sizes - starts) // noise * noise
    numbers = np.unique(floors, return_inverse=True)[1][places[:-1]]
    # In the order in which they first come, the numbers do not change with the couplings.
    firsts = np.unique(np.append(0, numbers), return_index=True)[1]
    codes = (np.sign(parts) * np.argsort(np.argsort(firsts))[numbers]).astype(np.int32)
    ends = np.cumsum([len(own) // parts.itemsize for own in entries])
    return tuple(own.tobytes() for own in np.split(codes, ends[:-1]))


@functools.lru_cache(maxsize=64)
def _from_codes(
    patch: Patch,
    copies: tuple[tuple[Placements, ...], ...],
    codes: tuple[tuple[bytes, ...], ...],
    odd: State,
    cell: tuple[int, ...],
) -> tuple[Space, tuple[Operation, ...]]:
    def decoded(code: bytes, where: Placements) -> Local:
        entries = np.frombuffer(code, np.int32).astype(float).view(complex)
        return Local(entries.reshape(len(odd) ** len(where[0]), -1), where, 0)

    sums = [list(map(decoded, *pair)) for pair in zip(codes, copies, strict=True)]
    links = tuple((own.copies, _roots(own.matrix)) for terms in sums for own in terms)
    space = space_of(patch.sites, odd, links)
    # With a charge left out, an operation need not map sectors on sectors.
    if not space.complete:
        return space, ()
    # On a narrow torus two copies may share their sites, and could not be matched one by one.
    places = ([frozenset(copy) for term in terms for copy in term.copies] for terms in sums)
    if any(len(set(every)) < len(every) for every in places):
        return space, ()
    point_group = dict.fromkeys((tuple(range(patch.sites)), patch.mirror, *patch.point_group))
    tried = list(itertools.product(point_group, _swaps(odd, cell)))[1:]
    return space, tuple(filter(None, (_operation(space, sums, *pair) for pair in tried)))


def negative_gauge(space: Space, terms: Sequence[Local]) -> np.ndarray | None:
    """(sites, d): the flips of sign, if any, after which no off-diagonal entry is positive.

    By Perron and Frobenius, each charge then has a ground state without a negative amplitude.
    """
    if any(space.odd):
        return None
    hops = ((own, own.matrix - np.diag(own.matrix.diagonal())) for own in terms)
    return _flips(space, [(own._replace(matrix=hop), -np.abs(hop)) for own, hop in hops])


def _swaps(odd: State, cell: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Permutations of a site's states that are worth a try, the identity first."""
    states = np.arange(len(odd))
    turned = states.reshape(cell).T.ravel() if cell == cell[::-1] else states
    tried = [states, states[::-1], turned, turned[::-1]]
    if len(odd) <= _ALL_SWAPS_UP_TO:
        tried += map(np.array, itertools.permutations(states))
    fit = (x for x in tried if (x[x] == states).all() and (np.take(odd, x) == odd).all())
    return list(dict.fromkeys(tuple(x.tolist()) for x in fit))


def _operation(
    space: Space, sums: Sequence[Sequence[Local]], sites: tuple[int, ...], states: tuple[int, ...]
) -> Operation | None:
    """That permutation, with the signs that make it a symmetry."""
    pairs = []
    for terms in sums:
        places = {frozenset(c): (k, c) for k, own in enumerate(terms) for c in own.copies}
        for own in terms:
            alike: dict[tuple[int, tuple[int, ...]], Placements] = {}
            for copy in own.copies:
                if (place := places.get(frozenset(sites[i] for i in copy))) is None:
                    return None
                key = place[0], tuple(place[1].index(sites[i]) for i in copy)
                alike[key] = (*alike.get(key, ()), copy)
            for (k, order), copies in alike.items():
                images, signs = _moved(order, states, space.odd)
                image = terms[k].matrix[np.ix_(images, images)] * np.outer(signs, signs)
                if np.abs(np.abs(image) - np.abs(own.matrix)).max() > own.noise:
                    return None
                pairs.append((own._replace(copies=copies), image))
    flips = _flips(space, pairs)
    return None if flips is None else Operation(sites, states, tuple(map(tuple, flips.tolist())))


@functools.lru_cache(maxsize=1024)
def _moved(sites: tuple[int, ...], states: State, odd: State) -> tuple[np.ndarray, np.ndarray]:
    return acting_on_all(Operation(sites, states, len(sites) * (len(odd) * (0,),)), odd)


def _flips(space: Space, pairs: Sequence[tuple[Local, np.ndarray]]) -> np.ndarray | None:
    """(sites, d): changes of sign that turn each copy of each term into the matrix beside it."""
    d = space.d
    bits = 2 << np.arange(space.sites * d, dtype=object).reshape(space.sites, d)
    equations: set[int] = set()
    for own, goal in pairs:
        if ((own.matrix == 0) != (goal == 0)).any():
            return None
        rows, columns = _forest(own.matrix)
        minus = (own.matrix[rows, columns].conj() * goal[rows, columns]).real < 0
        for copy in own.copies if len(rows) else ():
            masks = bits[list(copy), digits(d, len(copy))].sum(axis=1)
            equations.update(masks[rows] ^ masks[columns] ^ minus.astype(int).astype(object))
    if (solution := _solved(equations)) is None:
        return None
    flips = (bits & solution != 0).astype(int)
    for own, goal in pairs:
        for table in {flips[list(copy)].tobytes(): copy for copy in own.copies}.values():
            signs = 1 - 2 * (flips[list(table), digits(d, len(table))].sum(axis=1) % 2)
            if np.abs(np.outer(signs, signs) * own.matrix - goal).max() > own.noise:
                return None
    return flips


def _solved(equations: Iterable[int]) -> int | None:
    """Linear equations modulo 2: bit 0 of each is the sum of the unknowns that its others mark."""
    pivots: dict[int, int] = {}
    for equation in equations:
        while equation.bit_length() in pivots:
            equation ^= pivots[equation.bit_length()]
        if equation == 1:
            return None
        if equation:
            pivots[equation.bit_length()] = equation
    solution = 1
    for length, equation in sorted(pivots.items()):
        solution |= (equation & solution).bit_count() % 2 << length - 1
    return solution


def _roots(matrix: np.ndarray) -> tuple[int, ...]:
    return tuple(root for root, _, _ in sorted(_searched(matrix), key=lambda x: x[2]))


def _forest(matrix: np.ndarray) -> np.ndarray:
    """(2, entries): just enough of them to connect the states that all do."""
    edges = [(before, state) for _, before, state in _searched(matrix) if before != state]
    return np.array(edges, int).reshape(-1, 2).T


def _searched(matrix: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """For each state: the first that it is connected to, the one it was reached from, itself."""
    linked, left = matrix != 0, np.ones(len(matrix), bool)
    while left.any():
        root = int(left.argmax())
        reached, left[root] = [root], False
        yield root, root, root
        for state in reached:
            for new in np.flatnonzero(linked[state] & left).tolist():
                reached.append(new)
                left[new] = False
                yield root, state, new
