"""A model as a chain of merged cells with one bond, and the symmetries that it may break."""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import numpy as np
import scipy.linalg
from interacting import Model
from vumps import Array, State, translate


def spin_matrices(s: float) -> Array:
    m = np.arange(s, -s - 1, -1)
    up = np.diag(np.sqrt(s * (s + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def bond_matrix(model: Model) -> Array:
    """Each term is shared equally among the bonds that hold it."""
    spins, width = spin_matrices(model.spin), model.cell * model.merged
    total = 0
    for (coupling, factors), shift in (
        (term, shift) for term in model.terms for shift in range(-width, 2 * width, model.cell)
    ):
        places = [i + shift for _, i in factors]
        if min(places) < 0 or max(places) >= 2 * width:
            continue
        matrices = [np.eye(len(spins[0]))] * (2 * width)
        for (axis, _), i in zip(factors, places, strict=True):
            matrices[i] = matrices[i] @ spins[axis]
        share = 0.5 if min(places) // width == max(places) // width else 1
        total = total + share * coupling * reduce(np.kron, matrices)
    return total


def _rotate(unitary: Array, state: State) -> State:
    return State(unitary @ state.left, state.centre, unitary @ state.right)


def _conjugate(state: State) -> State:
    return State(*(a.conj() for a in state))


def symmetries(model: Model, matrix: Array) -> Iterator[Callable[[State], State]]:
    """Those that hold among half turns, complex conjugation and the shift by a cell."""
    for spin in spin_matrices(model.spin):
        turn = reduce(np.kron, [scipy.linalg.expm(1j * np.pi * spin)] * (model.cell * model.merged))
        both = np.kron(turn, turn)
        if np.allclose(both @ matrix, matrix @ both):
            yield partial(_rotate, turn)
    if np.allclose(matrix.imag, 0):
        yield _conjugate
    if model.merged == 2:
        yield translate


def site_densities(model: Model, pair: Array) -> Array:
    """The density matrix of each spin of the first merged cell."""
    d = round(2 * model.spin + 1)
    shapes = [(d**i, d, len(pair) // d ** (i + 1)) for i in range(model.cell * model.merged)]
    return np.array([np.einsum("asbatb->st", pair.reshape(shape * 2)) for shape in shapes])
