"""Pure gauge theories, in the variables that solve Gauss's law: one for each plaquette.

The flux on a link is the difference of the plaquettes on its two sides, and the outside has none.
Every state of those variables is gauge invariant.
"""

from jax.typing import ArrayLike

from .._lattices.lattice import Lattice
from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Pauli, Rotor
from ._common import coupling, sites_and_bonds, summed_over, total


def z2_gauge(x: ArrayLike = 1) -> Hamiltonian:
    """H = -Σ_links σx - x Σ_plaquettes Πσz, on a chain of square plaquettes; a site is one."""
    p = Pauli()
    return Hamiltonian.chain(-2 * p.Z(0) - p.Z(0) * p.Z(1) - coupling(x, "x") * p.X(0))


def u1_gauge(x: ArrayLike = 1, cutoff: int = 3, *, lattice: Lattice | None = None) -> Hamiltonian:
    """H = Σ_links E² - x Σ_plaquettes (U + U†), with at most ``cutoff`` loops round a plaquette.

    By default the plaquettes are squares in a chain. In 2+1 dimensions they are the sites of
    ``lattice``, and a link crosses each of its bonds.
    """
    r, (sites, bonds) = Rotor(cutoff), sites_and_bonds(lattice)
    shared = total((r.E(*i) - r.E(*j)) ** 2 for i, j in bonds)
    legs = 2 * r.E(0) ** 2 if lattice is None else 0
    loops = total(r.U(*i) + r.U(*i).dagger() for i in sites)
    return summed_over(lattice, shared + legs - coupling(x, "x") * loops)
