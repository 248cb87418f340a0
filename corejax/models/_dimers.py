"""Heisenberg antiferromagnets of coupled dimers. Energies are per spin."""

from jax.typing import ArrayLike

from .. import lattices
from .._lattices.lattice import Lattice
from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Spin
from ._common import coupling, total


def dimerized(between: ArrayLike, dimer: ArrayLike = 1) -> Hamiltonian:
    """The chain whose S·S bonds alternate. The observable "staggered" is Sz - Sz' of a dimer."""
    S = Spin(1 / 2).S
    h = coupling(dimer, "dimer") * (S(0, 0) @ S(0, 1))
    h += coupling(between, "between") * (S(0, 1) @ S(1, 0))
    return Hamiltonian.chain(h, observables={"staggered": S(0, 0)[2] - S(0, 1)[2]})


def bilayer(dimer: ArrayLike, between: ArrayLike = 1) -> Hamiltonian:
    """Two square lattices with bonds ``between``, whose sites lie on each other and form dimers."""
    others = [((0, 0, i), (*step, i)) for step in ((1, 0), (0, 1)) for i in range(2)]
    return _in_a_plane([(1, 0), (0, 1)], [(0, 0), (0, 0)], others, dimer, between)


def columnar_dimers(dimer: ArrayLike, between: ArrayLike = 1) -> Hamiltonian:
    """The square lattice on which every other bond along x is a dimer, in columns."""
    others = [((0, 0, 1), (1, 0, 0)), *(((0, 0, i), (0, 1, i)) for i in range(2))]
    return _in_a_plane([(2, 0), (0, 1)], [(0, 0), (1, 0)], others, dimer, between)


def shastry_sutherland(between: ArrayLike, dimer: ArrayLike = 1) -> Hamiltonian:
    """The square lattice of bonds ``between``, with orthogonal dimers on its diagonals.

    The observable "staggered" is the sum of Sz - Sz' over both dimers of a cell.
    """
    S, lattice = Spin(1 / 2).S, lattices.shastry_sutherland()
    dimers = [bond for bond in lattice.bonds if bond[0][-1] // 2 == bond[1][-1] // 2]
    h = coupling(dimer, "dimer") * total(S(*a) @ S(*b) for a, b in dimers)
    others = (S(*a) @ S(*b) for a, b in lattice.bonds if (a, b) not in dimers)
    h += coupling(between, "between") * total(others)
    staggered = total((-1) ** site[-1] * S(*site)[2] for site in lattice.sites)
    return Hamiltonian.on(lattice, h, observables={"staggered": staggered})


def _in_a_plane(
    vectors: list, basis: list, others: list, dimer: ArrayLike, between: ArrayLike
) -> Hamiltonian:
    S, first, second = Spin(1 / 2).S, (0, 0, 0), (0, 0, 1)
    h = coupling(dimer, "dimer") * (S(*first) @ S(*second))
    h += coupling(between, "between") * total(S(*a) @ S(*b) for a, b in others)
    lattice = Lattice(vectors, [(first, second), *others], basis)
    return Hamiltonian.on(lattice, h, observables={"staggered": S(*first)[2] - S(*second)[2]})
