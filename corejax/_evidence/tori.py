"""The exact ground state of a small torus, which assumes nothing of the phase."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lattices.points import Shape
from .._lattices.supercells import Supercell, supercells
from .._operators.pieces import sparse_sum
from .._runtime.threads import blas_threads

_RESIDUAL = 1e-6
"""Of the ground state, as a share of the spectrum's width. Its energy has the square of that."""
_MOST_RESTARTS = 40
_RANDOM = 1e-2
"""The weight of the random part of the start, through which every symmetry sector is reached."""


class Model(NamedTuple):
    """In NumPy, without the terms that are zero."""

    vectors: np.ndarray
    """Of the lattice."""
    shapes: tuple[Shape, ...]
    terms: tuple[np.ndarray, ...]
    parity: np.ndarray
    basis: int
    """Sites in a cell."""


class TorusState(NamedTuple):
    energy: float
    """Of a cell."""
    weight: float
    """Of a given product state."""
    gap: float
    """0 unless it was asked for."""


def model_of(vectors: Any, shapes: Sequence[Shape], terms: Any, parity: Any) -> Model:
    terms = [np.asarray(term, np.result_type(term.dtype, float)) for term in terms]
    used = [i for i, term in enumerate(terms) if i == 0 or term.any()]
    signs = np.ones(len(terms[0])) if parity is None else np.sign(parity)
    own = tuple(shapes[i] for i in used), tuple(terms[i] for i in used)
    return Model(np.array(vectors), *own, signs, sum(len(shape) == 1 for shape in shapes))


def roundest_torus(
    model: Model, most_states: int, suits: Callable[[Supercell], bool]
) -> Supercell | None:
    """That whose shortest loop is longest, if on any the copies of each term all differ."""
    dimensions = len(model.vectors)
    most = int(np.log(most_states + 0.5) / np.log(len(model.parity))) // model.basis
    loops = np.array([x for x in np.ndindex(dimensions * (9,)) if x != dimensions * (4,)]) - 4
    lengths = np.linalg.norm(loops @ model.vectors, axis=1).round(9)

    def shortest_loop(torus: Supercell) -> float:
        return float(lengths[torus.number(loops) == 0].min(initial=lengths.max()))

    def is_wide(torus: Supercell) -> bool:
        copies = [own for x in model.shapes for own in torus.copies(x, model.basis).tolist()]
        bonds = [frozenset(copy) for copy in copies if len(copy) == 2]
        return all(len(set(copy)) == len(copy) for copy in copies) and len(set(bonds)) == len(bonds)

    every = (own for cells in range(most, most // 2, -1) for own in supercells(dimensions, cells))
    return next(
        filter(is_wide, sorted(filter(suits, every), key=shortest_loop, reverse=True)), None
    )


def ground_state(
    model: Model, torus: Supercell, states: Sequence[Any] = (), with_gap: bool = False
) -> TorusState:
    """Of several, that nearest to the product of the ``states``, one for each site."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import ArpackNoConvergence, eigsh

    matrix = sparse_sum(torus.torus(model.shapes, model.basis), model.terms, model.parity)
    size = matrix.shape[0]
    product = functools.reduce(np.kron, states) if len(states) else np.zeros(size)
    product = np.real_if_close(product)
    start = product + np.random.default_rng(0).normal(size=size) * (_RANDOM / size) ** 0.5
    # ARPACK's tolerance is relative to the level, so the shift keeps that away from zero.
    shift = 2 * abs(matrix).sum(axis=1).max() or 1
    matrix = (matrix - shift * eye_array(size)).astype(np.result_type(matrix.dtype, start))
    try:
        with blas_threads(1):
            energies, vectors = eigsh(
                matrix, 1 + with_gap, which="SA", v0=start, tol=_RESIDUAL, maxiter=_MOST_RESTARTS
            )
    except ArpackNoConvergence:
        return TorusState(np.nan, np.nan, np.nan)
    weight = abs(np.vdot(product, vectors[:, energies.argmin()])) ** 2
    return TorusState((energies.min() + shift) / len(torus.cells), weight, np.ptp(energies))
