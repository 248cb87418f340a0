"""The Ising model in a transverse field."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._lattices.lattice import Lattice
from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Pauli
from ._common import coupling, sites_and_bonds, summed_over, total


def ising(lam: ArrayLike) -> Hamiltonian:
    """H = -Σ [cos(πλ/2) σz + sin(πλ/2) σxσx], in Pauli matrices; critical at λ = 1/2.

    The observable "magnetization" is σx.
    """
    angle, p = jnp.pi / 2 * coupling(lam, "lam"), Pauli()
    h = -jnp.cos(angle) * p.Z(0) - jnp.sin(angle) * p.X(0) * p.X(1)
    return Hamiltonian.chain(h, observables={"magnetization": p.X(0)})


def transverse_ising(field: ArrayLike, *, lattice: Lattice | None = None) -> Hamiltonian:
    """H = -Σ σxσx - field Σ σz, on a chain or a lattice. The observable "magnetization" is σx."""
    p, (sites, bonds) = Pauli(), sites_and_bonds(lattice)
    h = total(p.X(*i) * p.X(*j) for i, j in bonds)
    h += coupling(field, "field") * total(p.Z(*i) for i in sites)
    return summed_over(lattice, -h, magnetization=total(p.X(*i) for i in sites))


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
    both = field + np.abs(bond)
    gap = 2 * np.abs(field - np.abs(bond))
    # The eighth root would turn round-off at the critical point into a magnetization of 0.01.
    ordered = bond - field > 4 * np.finfo(float).eps
    order = np.where(ordered, 1 - (field / np.where(ordered, bond, 1)) ** 2, 0)
    return IsingSolution(-2 / np.pi * both * ellipe(1 - (gap / both / 2) ** 2), gap, order**0.125)
