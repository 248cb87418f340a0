"""The levels of a block, each split by its spin, its charges and its point group."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._exact.charges import odd_states
from .._exact.operations import acting_on_all, identity
from .._lattices.blocking import Blocking
from .._lattices.characters import characters_of
from .._lattices.cluster_shapes import symmetries_of_blocks
from .._lattices.point_group import PointGroupElement
from .._operators.hamiltonian import (
    Hamiltonian,
    cell_in,
    known_parity,
)
from .._operators.symmetry import Symmetry, on_sites
from .._runtime.precision import tolerances
from .._tensors.spin import multiplets_of, summed_on

_CLOSED = 1e-4
"""A symmetry maps a level on itself to round-off over the nearest gap, or else not at all."""
SPIN, REPRESENTATION = object(), object()
"""The labels of a row, beside the names of its charges."""


class Row(NamedTuple):
    energy: float
    states: np.ndarray
    labels: dict[Any, Any]


def rows_of(h: Hamiltonian, blocking: Blocking, matrix: Any, raising: np.ndarray) -> Iterator[Row]:
    energies, vectors = np.linalg.eigh(matrix.toarray())
    # Eigenvectors that are closer than this mix, and would blur their labels.
    close = tolerances(vectors.dtype).input * max(np.ptp(energies), np.abs(energies).max() / 100)
    moves, sites = _moves(h, blocking, matrix, close), blocking.each
    characters = characters_of(blocking.lattice, list(moves)) if len(moves) > 1 else {}
    charges = {
        name: (own, np.asarray(on_sites(own, sites)))
        for name, own in h.symmetries.items()
        if own.reflects or _spares(own, raising)
    }
    for level in np.split(np.arange(len(energies)), 1 + np.flatnonzero(np.diff(energies) > close)):
        rows = [Row(float(energies[level].mean()), vectors[:, level], {})]
        if raising.any():
            rows = [part for row in rows for part in _by_spin(row, raising)]
        for name, (symmetry, action) in charges.items():
            rows = [part for row in rows for part in _by_charge(row, name, symmetry.order, action)]
        yield from (part for row in rows for part in _by_point_group(row, moves, characters))


def _spares(symmetry: Symmetry, raising: np.ndarray) -> bool:
    """Whether it is the same for all states of a multiplet."""
    own = np.asarray(symmetry.matrix)
    return bool(np.abs(own @ raising - raising @ own).max() < _CLOSED)


def _split(row: Row, label: Any, image: np.ndarray, name: Any) -> Iterator[Row]:
    """By the eigenvalues of a Hermitian operator, which are half or whole numbers, if it can."""
    inner = row.states.conj().T @ image
    if np.abs(image - row.states @ inner).max() > _CLOSED:
        yield row
        return
    values, axes = np.linalg.eigh(inner if inner.imag.any() else inner.real)
    for value in np.unique(rounded := np.round(4 * values) / 4):
        states = row.states @ axes[:, rounded == value]
        yield Row(row.energy, states, row.labels | {label: name(value + 0.0)})


def _by_spin(row: Row, raising: np.ndarray) -> Iterator[Row]:
    up, down = (functools.partial(summed_on, own) for own in (raising, raising.conj().T))
    states = row.states + 0 * raising[0, 0]
    z = functools.partial(summed_on, (raising @ raising.conj().T - raising.conj().T @ raising) / 2)
    squared = down(up(states)) + z(z(states) + states)
    return _split(row, SPIN, squared, lambda value: round((4 * value + 1) ** 0.5 - 1) / 2)


def _by_charge(row: Row, name: str, order: int, action: np.ndarray) -> Iterator[Row]:
    image = action @ row.states
    if order:
        powers = itertools.accumulate(range(order - 1), lambda x, _: action @ x, initial=row.states)
        # The operator that is k on the eigenvalue exp(2πik/n).
        weights = np.real_if_close(np.fft.fft(np.arange(order)) / order)
        image = np.tensordot(weights, list(powers), 1)
    return _split(row, name, image, float)


def _by_point_group(
    row: Row, moves: dict[PointGroupElement, Any], characters: dict[str, Any]
) -> Iterator[Row]:
    if len(moves) == 1:
        return iter([row])
    # The sum of the projectors, each times its number.
    weights = sum(i * own for i, own in enumerate(characters.values()))
    image = np.tensordot(weights, [move @ row.states for move in moves.values()], 1)
    return _split(row, REPRESENTATION, image, lambda number: list(characters)[int(number)])


def _moves(
    h: Hamiltonian, blocking: Blocking, matrix: Any, close: float
) -> dict[PointGroupElement, Any]:
    """The block's point-group symmetries, as matrices. They may reverse a cell.

    Those of space have no labels, and are left out.
    """
    import scipy.sparse

    d, cell = len(h.terms[0]), tuple(kind.size for kind in cell_in(h))
    plain, odd = identity(blocking.each, d), odd_states(d, known_parity(h))
    tried = [plain.states]
    if len(cell) > 1 and cell == cell[::-1] and not any(odd):
        tried.append(tuple(np.arange(d).reshape(cell).T.ravel().tolist()))
    found, keeping = {}, symmetries_of_blocks(blocking, (blocking.blocks[0],))
    pairs = list(keeping.items())[: 1 if len(blocking.vectors) > 2 else None]
    for (element, sites), states in itertools.product(pairs, tried):
        images, signs = acting_on_all(plain._replace(sites=sites, states=states), odd)
        move = scipy.sparse.csr_array((signs, (images, np.arange(len(images)))))
        if element not in found and abs(move @ matrix - matrix @ move).max() <= close:
            found[element] = move
    return found


def in_multiplets(raising: np.ndarray, states: np.ndarray) -> np.ndarray:
    """In a basis that does not depend on the eigensolver: projections of the product states."""
    left, basis = states.conj().T, []
    for _ in states.T:
        lengths = np.linalg.norm(left, axis=0)
        first = int(np.argmax(lengths > lengths.max() / np.pi))
        basis.append(left[:, first] / lengths[first])
        left = left - np.outer(basis[-1], basis[-1].conj() @ left)
    states = states @ np.array(basis).T + 0 * raising[0, 0]
    return states @ np.hstack(multiplets_of(states.conj().T @ summed_on(raising, states)))
