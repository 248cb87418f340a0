"""A basis on each sublattice in which a box of complex terms is real.

A coplanar state has one, wherever its plane lies. Real arithmetic takes fewer operations. Each
basis starts with the reference, so a charge that the reference conserves becomes diagonal too.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._lattices.patch import Patch
from .._operators.terms import digits
from .._runtime.precision import tolerances
from .box_tables import Model

_AT_ONCE = 64
"""The states of the blocks that are turned by one product."""


class Frames(NamedTuple):
    bases: np.ndarray
    """(blocks, D, D), as columns."""

    @property
    def inverse(self) -> "Frames":
        return Frames(self.bases.conj().mT)

    def applied(self, rows: np.ndarray) -> np.ndarray:
        """From these bases to the model's, for vectors that may have the room of a padded box."""
        blocks, size, _ = self.bases.shape
        group, states = max(1, int(math.log(_AT_ONCE + 0.5, size))), size**blocks
        parts = [
            functools.reduce(np.kron, self.bases[i : i + group]) for i in range(0, blocks, group)
        ]
        found = np.zeros(rows.shape, self.bases.dtype)
        for row, result in zip(rows[:, :states], found, strict=True):
            for part in parts:
                # This turns the first blocks, and makes them the last.
                row = row.reshape(len(part), -1).T @ part.T
            result[:states] = row.ravel()
        return found


def in_real_frames(patch: Patch, model: Model) -> tuple[Frames, Model, Model] | None:
    """The frames, the real model, and that with the phases of its excitations; or None."""
    if model.parity is not None or not np.iscomplexobj(model.reference):
        return None
    bases = np.stack(list(map(_basis, model.terms[0], model.reference, model.excitations)))
    # For each shape and sublattice that the box has, the sublattices of its blocks.
    places = {
        (number, own[0]): own
        for number, copies in enumerate(patch.placements)
        for own in (model.sublattices[list(copy)] for copy in copies)
    }

    def turned(bases: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
        wholes = {key: functools.reduce(np.kron, bases[own]) for key, own in places.items()}
        return {(i, s): x.conj().T @ model.terms[i][s] @ x for (i, s), x in wholes.items()}

    noise = tolerances(bases.dtype).resolution
    angles = _real_gauge(list(turned(bases).values()), list(places.values()), bases.shape, noise)
    bases *= np.exp(1j * angles)[:, None]
    terms = tuple(np.zeros(term.shape, term.real.dtype) for term in model.terms)
    for (number, sublattice), matrix in turned(bases).items():
        if np.abs(matrix.imag).max() > noise:
            return None
        terms[number][sublattice] = matrix.real
    used, unit = model.excitations.any(axis=-1), np.eye(bases.shape[1], dtype=terms[0].dtype)
    slots = slice(1, 1 + used.shape[1])
    real = Model(
        terms, unit[len(bases) * [0]], used[..., None] * unit[slots], model.sublattices, None
    )
    phases = np.exp(-1j * angles[:, slots, None]).astype(bases.dtype)
    return Frames(bases[model.sublattices]), real, real._replace(excitations=real[2] * phases)


def _basis(field: np.ndarray, reference: np.ndarray, excitations: np.ndarray) -> np.ndarray:
    """The reference, the excitations, and the field's other eigenvectors."""
    kept = np.vstack([reference, excitations[excitations.any(axis=1)]]).T
    rest = np.linalg.svd(kept)[0][:, kept.shape[1] :]
    return np.hstack([kept, rest @ np.linalg.eigh(rest.conj().T @ field @ rest)[1]])


def _real_gauge(
    terms: list[np.ndarray], places: list[np.ndarray], shape: tuple[int, ...], noise: float
) -> np.ndarray:
    """(sublattices, D): phases of the excited states that make the terms real, if any do.

    Each entry gives a linear equation for them modulo π, with integer coefficients. Euclid's
    algorithm makes those triangular. The largest entries come first, as they are the most exact.
    """
    count, size, _ = shape
    unit = np.eye(count * size, dtype=int).reshape(count, size, -1) * (np.arange(size) > 0)[:, None]
    codes, entries = np.random.default_rng(0).integers(2**50, size=count * size), []
    for term, own in zip(terms, places, strict=True):
        counts = unit[own, digits(size, len(own))].sum(axis=1)
        rows, columns = np.nonzero(np.abs(term) > noise)
        order = np.argsort(-np.abs(term[rows, columns]))
        changes = ((counts @ codes)[columns] - (counts @ codes)[rows])[order]
        for i in order[np.unique(changes, return_index=True)[1]]:
            entries.append((counts[columns[i]] - counts[rows[i]], term[rows[i], columns[i]]))

    pivots: dict[int, np.ndarray] = {}
    for change, entry in sorted(entries, key=lambda pair: -abs(pair[1])):
        row = np.append(change, -np.angle(entry))
        while row[:-1].any() and (first := int(np.flatnonzero(row)[0])) in pivots:
            row -= row[first] // pivots[first][first] * pivots[first]
            if row[first]:
                row, pivots[first] = pivots[first], row
        if row[:-1].any():
            pivots[first] = row
    angles = np.zeros(count * size)
    for first, row in sorted(pivots.items(), reverse=True):
        angles[first] = (row[-1] - row[:-1] @ angles) / row[first]
    return angles.reshape(count, size)
