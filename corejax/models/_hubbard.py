"""Electrons that hop: the Hubbard, extended Hubbard and t-J models."""

from jax.typing import ArrayLike

from .._lattices.lattice import Lattice
from .._operators.expression import Operator
from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Electron
from .._operators.symmetry import Symmetry
from ._common import coupling, sites_and_bonds, summed_over, total


def hubbard(
    u: ArrayLike,
    mu: ArrayLike = 0,
    v: ArrayLike = 0,
    t: ArrayLike = 1,
    *,
    lattice: Lattice | None = None,
) -> Hamiltonian:
    """H = -t Σ (c†c + h.c.) + u Σ n↑n↓ + v Σ n n' - mu Σ n, on a chain or a lattice.

    The observable "density" is n, and the declared charges are "N" and "Sz".
    """
    e, (sites, bonds) = Electron(), sites_and_bonds(lattice)
    onsite = coupling(u, "u") * total(e.n_up(*i) * e.n_down(*i) for i in sites)
    between = coupling(v, "v") * total(e.n(*i) * e.n(*j) for i, j in bonds)
    return _electrons(e, onsite + between, mu, t, lattice)


def t_j(
    j: ArrayLike, mu: ArrayLike = 0, t: ArrayLike = 1, *, lattice: Lattice | None = None
) -> Hamiltonian:
    """H = -t Σ (c†c + h.c.) + j Σ (S·S' - n n'/4) - mu Σ n, without double occupancy.

    Its observable and charges are those of `hubbard`.
    """
    e, (_, bonds) = Electron(double=False), sites_and_bonds(lattice)
    exchange = total(e.S(*a) @ e.S(*b) - e.n(*a) * e.n(*b) / 4 for a, b in bonds)
    return _electrons(e, coupling(j, "j") * exchange, mu, t, lattice)


def _electrons(
    e: Electron, interaction: Operator, mu: ArrayLike, t: ArrayLike, lattice: Lattice | None
) -> Hamiltonian:
    sites, bonds = sites_and_bonds(lattice)
    hop = total(e.cdag_up(*i) * e.c_up(*j) + e.cdag_down(*i) * e.c_down(*j) for i, j in bonds)
    number = total(e.n(*i) for i in sites)
    h = -coupling(t, "t") * (hop + hop.dagger()) + interaction - coupling(mu, "mu") * number
    charges = {"N": Symmetry.u1(e.n(*sites[0])), "Sz": Symmetry.u1(e.Sz(*sites[0]))}
    return summed_over(lattice, h, density=number).with_symmetries(charges)
