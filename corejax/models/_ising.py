"""The Ising chain in a transverse field."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from ._common import PAULI_X, PAULI_Z, XX, coupling


def ising(lam: ArrayLike) -> Hamiltonian:
    """H = -Σ [cos(πλ/2) σz + sin(πλ/2) σxσx], in Pauli matrices; critical at λ = 1/2.

    The observable "magnetization" is σx.
    """
    angle = jnp.pi / 2 * coupling(lam, "lam")
    return Hamiltonian.chain(
        [-jnp.cos(angle) * PAULI_Z, -jnp.sin(angle) * XX], observables={"magnetization": [PAULI_X]}
    )


class IsingSolution(NamedTuple):
    energy: np.ndarray
    gap: np.ndarray
    magnetization: np.ndarray


def ising_exact(lam: ArrayLike) -> IsingSolution:
    """The free-fermion solution of `ising`, as NumPy arrays of the shape of ``lam``.

    Returns ``.energy`` and ``.magnetization`` per site, and ``.gap``: one fermion, which in
    the ordered phase is one kink.
    """
    from scipy.special import ellipe

    angle = np.pi / 2 * np.asarray(lam, float)
    field, bond = np.abs(np.cos(angle)), np.sin(angle)
    total = field + np.abs(bond)
    gap = 2 * np.abs(field - np.abs(bond))
    # The eighth root would turn round-off at the critical point into a magnetization of 0.01.
    ordered = bond - field > 4 * np.finfo(float).eps
    order = np.where(ordered, 1 - (field / np.where(ordered, bond, 1)) ** 2, 0)
    return IsingSolution(-2 / np.pi * total * ellipe(1 - (gap / total / 2) ** 2), gap, order**0.125)
