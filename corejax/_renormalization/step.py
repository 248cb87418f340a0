"""One renormalization step of a Hamiltonian and its observables."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._description.chain import blocks_touched, chain_clusters, regroup
from .._description.clusters import connected_terms
from .._description.hamiltonian import Hamiltonian, input_status
from .._description.operators import Patch, Terms, apply, largest_entry, without_constant
from .._description.symmetry import Symmetry, find_symmetry, inherited_symmetry, symmetrized
from .._kernel.batching import only_if
from .._kernel.checks import hermitian_part
from .._kernel.contraction import dress
from .._kernel.eigensolver import Spectrum
from .._kernel.status import Status, first_problem, flag
from .._kernel.triangulation import Triangulation, triangulate
from .kept import lowest_states
from .scheme import Scheme, longest_term
from .solver import diagonalize


class Scaled(NamedTuple):
    """``constant + scale * h``, with traceless terms whose largest entry is 1, or all zero."""

    constant: Array
    scale: Array
    h: Hamiltonian


class Step(NamedTuple):
    h: Hamiltonian
    status: Array
    whole: Array
    """(2,): the nearest values of keep that cut no level of the block."""
    smooth: Array
    """Whether the step has a derivative."""


def scaled(h: Hamiltonian) -> Scaled:
    """Take out the constant and the unit, so that every tolerance is relative.

    A step is homogeneous in H, so the unit needs no derivative.
    """
    constant, terms = without_constant(h.terms)
    scale = largest_entry(lax.stop_gradient(terms))
    scale = jnp.where(scale > 0, scale, 1)
    return Scaled(constant, scale, Hamiltonian(tuple(t / scale for t in terms), h.observables))


def admitted(h: Hamiltonian, scheme: Scheme) -> tuple[Hamiltonian, Array]:
    """``h`` in the form that `step` takes, and its status. Bad input is replaced by zeros."""
    status = input_status(h)
    h = jax.tree.map(lambda term: jnp.where(status == 0, hermitian_part(term), 0), h)
    observables = {
        name: tuple(term.astype(jnp.result_type(term, h.terms[0])) for term in terms)
        for name, terms in h.observables.items()
    }
    return _regrouped(Hamiltonian(h.terms, observables), scheme), status


def step(h: Hamiltonian, scheme: Scheme, active: Array) -> Step:
    """Renormalize ``h``, whose entries are of order one. Unless ``active``, nothing is solved."""
    clusters = chain_clusters(scheme.block, scheme.range, longest_term(h))
    symmetry = find_symmetry(h.terms) if scheme.symmetry else ()
    kept = lowest_states(clusters[0].fine, h.terms, symmetry, scheme.keep, active)
    cut = kept.whole[1] > scheme.keep

    dressed, weak, smooth = [kept.states], jnp.asarray(False), ~cut
    for cluster in clusters[1:]:
        product = functools.reduce(jnp.kron, [kept.states] * cluster.coarse.sites)
        solve = functools.partial(_solve, cluster.fine, scheme.min_overlap)
        spectrum, found = only_if(active, solve, (h.terms, symmetry, product))
        contracted = dress(
            functools.partial(apply, cluster.fine), h.terms, product, spectrum, found
        )
        dressed.append(contracted.dressed)
        weak |= found.overlaps.min() < scheme.min_overlap
        smooth &= contracted.smooth

    def renormalized(terms: Terms) -> Terms:
        wholes = [
            hermitian_part(states.conj().T @ apply(cluster.fine, terms, states))
            for cluster, states in zip(clusters, dressed, strict=True)
        ]
        return connected_terms(clusters, wholes)

    observables = {name: renormalized(terms) for name, terms in h.observables.items()}
    new = _regrouped(Hamiltonian(renormalized(h.terms), observables), scheme)
    terms = symmetrized(inherited_symmetry(symmetry, clusters[0].fine, kept.states), new.terms)
    status = first_problem(
        flag(_drops_terms(h, scheme), Status.TERMS_DROPPED),
        flag(cut, Status.CUT_MULTIPLET),
        flag(weak, Status.WEAK_OVERLAP),
    )
    return Step(Hamiltonian(terms, new.observables), status, kept.whole, smooth)


def _solve(
    patch: Patch, min_overlap: float, operand: tuple[Terms, Symmetry, Array]
) -> tuple[Spectrum, Triangulation]:
    terms, symmetry, kept = operand
    spectrum = diagonalize(patch, terms, symmetry)
    return spectrum, triangulate(spectrum, kept, min_overlap)


def _regrouped(h: Hamiltonian, scheme: Scheme) -> Hamiltonian:
    if not scheme.regroup:
        return h
    return Hamiltonian(regroup(h.terms), {name: regroup(t) for name, t in h.observables.items()})


def _drops_terms(h: Hamiltonian, scheme: Scheme) -> Array:
    too_long = [
        jnp.any(term != 0)
        for terms in (h.terms, *h.observables.values())
        for sites, term in enumerate(terms, 1)
        if blocks_touched(sites, scheme.block) > scheme.range
    ]
    return jnp.array(too_long, bool).any()
