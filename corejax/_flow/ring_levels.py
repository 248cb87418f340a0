"""The low levels of small rings, and what the symmetries of a chain say of them.

Fermions get no sign where a ring closes. It is then the ring of their Jordan-Wigner spins, whose
phases are those that a flow reports: the two ground states of an open Kitaev chain are order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.eigensolver import solve_dense
from .._kernel.sparse import densify, multiply
from .._lattices.lattice import CHAIN, point_group_of
from .._lattices.point_group import Action, action_of
from .._operators.mirror import find_mirror, plain_mirror
from .._operators.terms import Terms, between, sparse_rows
from .._runtime.precision import tolerances
from .._step.cluster_solver import Problem, diagonalize

_MOST_STATES = 1000
_DENSE = 250
"""Up to this many states, sectors save less time than they take to compile."""
_LEVELS = 12
"""Enough for the ground state and a few multiplets."""


class Ring(NamedTuple):
    energy: Array
    """Of the ground state, per site."""
    levels: Array
    """The lowest few, from the ground state."""
    states: Array
    """Theirs, as columns."""

    @property
    def spacing(self) -> Array:
        return self.levels[1]


def ring_sizes(d: int, longest: int, cluster: int) -> tuple[int, int] | None:
    """The two largest even rings that cost no more than a cluster of that many sites, if any."""
    fitting = [n for n in range(2, min(cluster, 10) + 1, 2) if 1 < d**n <= _MOST_STATES]
    fitting = [n for n in fitting if n >= longest]
    return (fitting[-2], fitting[-1]) if len(fitting) > 1 else None


def solve_ring(sites: int, terms: Terms) -> Ring:
    """Of terms of order one."""
    patch = CHAIN.box([sites], len(terms), periodic=True)
    rows, true = sparse_rows(patch, terms), jnp.asarray(True)
    if len(terms[0]) ** sites <= _DENSE:
        spectrum = solve_dense(densify(rows))
    else:
        mirror = find_mirror(terms, _reflection(terms), None, true)
        spectrum = diagonalize(patch, Problem(rows, mirror, true), true)
    low = spectrum.energies[:_LEVELS]
    return Ring(low[0] / sites, low - low[0], spectrum.lowest(_LEVELS))


def is_own_mirror_image(terms: Terms) -> Array:
    """Of regrouped terms of order one. The states of a site stay as they are, in any basis."""
    images = plain_mirror(terms[0], None).pulled(terms, _reflection(terms))
    changes = [jnp.abs(term - image).max() for term, image in zip(terms, images, strict=True)]
    return jnp.stack(changes).max() <= tolerances(terms[0].dtype).resolution


def _reflection(terms: Terms) -> Action:
    return action_of(CHAIN.first(len(terms)), point_group_of(CHAIN.lattice)[1])


def conserved_charges(terms: Terms) -> Array:
    """(d², d, d): traceless matrices whose sums over the sites commute with the regrouped terms.

    They span all such matrices evenly, so the sum of their squares is the same in every basis.
    Without a continuous symmetry, they vanish.
    """
    d, dtype = len(terms[0]), terms[0].dtype
    units = np.eye(d * d, dtype=dtype).reshape(-1, d, d)
    commutators = []
    for sites, term in enumerate(terms, 1):
        sides = ((np.eye(d**i), np.eye(d ** (sites - 1 - i))) for i in range(sites))
        sums = np.sum([np.kron(np.kron(a, units), b) for a, b in sides], axis=0).astype(dtype)
        commutators.append((sums @ term - term @ sums).reshape(d * d, -1))
    mixtures, sizes, _ = jnp.linalg.svd(jnp.hstack(commutators), full_matrices=False)
    conserved = sizes <= tolerances(dtype).degeneracy
    traceless = units - np.einsum("aii,jk->ajk", units, np.eye(d) / d).astype(dtype)
    return jnp.tensordot(jnp.where(conserved, mixtures.conj(), 0).T, traceless, 1)


def charge_densities(sites: int, ring: Ring, charges: Array) -> Array:
    """For each level, the root of the sum of the squared charges, per site."""
    patch = CHAIN.box([sites], 1)
    images = jax.vmap(lambda charge: multiply(*sparse_rows(patch, (charge,)), ring.states))(charges)
    squares = jnp.einsum("ani,anj->ij", images.conj(), images)
    # Where levels of different charges cross, the solver has returned any mixtures of them.
    nudged = jnp.diag(ring.levels) + tolerances(squares.dtype).resolution * squares
    pure = jnp.linalg.eigh(nudged)[1]
    return jnp.sqrt(jnp.abs(jnp.sum(pure.conj() * (squares @ pure), axis=0))) / sites


def saturated_density(charges: Array) -> Array:
    """As `charge_densities`, with every site in its state of the largest charge."""
    square = jnp.einsum("aji,ajk->ik", charges.conj(), charges)
    return jnp.sqrt(jnp.abs(jnp.linalg.eigvalsh(square)[-1]))


def biases(sites: int, ring: Ring, d: int) -> Array:
    """For each level, about the field that prefers one mixture of it with the ground state.

    The density matrix of a site has every symmetry of the ground state. Its sum over the sites
    therefore links two states only if no symmetry tells them apart.
    """
    ground = ring.states[:, 0].reshape(d, -1)
    rows = sparse_rows(CHAIN.box([sites], 1), (ground @ ground.conj().T,))
    return ring.levels * jnp.abs(between(rows, ring.states)[0]) / sites
