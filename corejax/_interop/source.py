"""A finite chain or plane as another package has it, and the check of an import against it."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._operators.cells import Kind
from .._operators.pieces import Piece, dense_on
from .._runtime.precision import tolerances

CHECKED_STATES = 12

Elements = Callable[[np.ndarray, np.ndarray], Iterable[complex]]
"""<state|H|product>, for basis states (n, sites) and product states (n, sites, d).

On each site, a product state has the amplitude 1 in its basis state's own state.
"""


class Source(NamedTuple):
    pieces: list[Piece]
    constant: complex
    """What the source holds apart from any site."""
    sites: int
    kind: Kind
    elements: Elements
    """As the source itself computes it."""
    states: np.ndarray | None = None
    """(n, sites): the basis states to check, if the source cannot act on all."""


def acting_pieces(source: Source) -> tuple[list[Piece], float]:
    """Those that are not zero, and their relative round-off."""
    pieces = [piece for piece in source.pieces if piece.matrix.any()]
    if not pieces:
        raise ValueError("The model has no terms.")
    if not all(np.isfinite(piece.matrix).all() for piece in pieces):
        raise ValueError("The model holds NaN or infinity. Check its couplings.")
    return pieces, max(tolerances(piece.matrix.dtype).input for piece in pieces)


def allowed_difference(matrices: Iterable[np.ndarray], tolerance: float) -> float:
    """Against the couplings, with room for the round-off that a large constant brings."""
    return max(
        tolerance * np.abs(m - m[0, 0] * np.eye(len(m))).max() + tolerance / 1e4 * abs(m[0, 0])
        for m in matrices
    )


def require_same_elements(source: Source, pieces: list[Piece], tolerance: float) -> None:
    """Compare whole rows of the two matrices, each in one number."""
    rng, d = np.random.default_rng(0), source.kind.size
    states = rng.integers(d, size=(CHECKED_STATES, source.sites))
    states = states if source.states is None else source.states
    products = np.exp(2j * np.pi * rng.random((*states.shape, d)))
    np.put_along_axis(products, states[..., None], 1, axis=-1)
    for *row, theirs in zip(states, products, source.elements(states, products), strict=True):
        ours, size = element_of(pieces, source.kind.parity, *row)
        if not abs(ours - theirs) <= tolerance * size:
            raise ValueError(
                "The terms that were read do not give the source's own matrix elements: one sum "
                f"of them is {ours:.6g}, against {theirs:.6g}. Write the model with corejax.sites."
            )


def element_of(
    pieces: Iterable[Piece], parity: np.ndarray, state: np.ndarray, product: np.ndarray
) -> tuple[complex, float]:
    """One of the `Elements` of a sum of pieces, and the sum of its parts' sizes."""
    total, size, d = 0j, 0.0, len(parity)
    odd = parity[state] < 0
    before = np.cumsum(odd) - odd
    for piece in pieces:
        sites = sorted(piece.sites)
        row = dense_on(piece, sites, parity)[np.ravel_multi_index(state[sites], len(sites) * [d])]
        # A fermion that changes passes those before it on the sites outside the piece.
        passed = before[sites] - (np.cumsum(odd[sites]) - odd[sites])
        signs = np.outer(parity[state[sites]], parity) ** passed[:, None]
        total += row @ functools.reduce(np.kron, signs * product[sites])
        size += np.abs(row).sum()
    return total, size
