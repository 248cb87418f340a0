"""One renormalization step of a Hamiltonian and its observables."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._description.chain import blocks_touched, chain_clusters, regroup
from .._description.clusters import connected_terms
from .._description.hamiltonian import (
    Hamiltonian,
    input_status,
    is_hermitian,
    longest_term,
    waves_of,
)
from .._description.mirror import find_mirror, inherited_mirror, mirrored_mean
from .._description.operators import (
    Terms,
    between,
    largest_entry,
    matrix,
    sparse_rows,
    without_constant,
)
from .._description.symmetry import carried, invariant_part
from .._description.waves import Waves, phase_of
from .._kernel.batching import select
from .._kernel.checks import hermitian_part
from .._kernel.derivatives import cleaned
from .._kernel.diagnostics import Diagnostics
from .._kernel.status import Status, first_problem, flag
from .choices import DensityMatrix, Given, InSectors
from .cluster import contracted, truncated
from .kept import kept_states
from .rules import Rules, Schedule
from .solver import Problem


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
    diagnostics: Diagnostics


def scaled(h: Hamiltonian) -> Scaled:
    """Take out the constant and the unit, so that every tolerance is relative.

    A step is homogeneous in H, so the unit needs no derivative.
    """
    constant, terms = without_constant(h.terms)
    scale = largest_entry(lax.stop_gradient(terms))
    scale = jnp.where(scale > 0, scale, 1)
    return Scaled(
        constant.real, scale, dataclasses.replace(h, terms=tuple(t / scale for t in terms))
    )


def admitted(h: Hamiltonian, schedule: Schedule) -> tuple[Hamiltonian, Array]:
    """``h`` in the form that `step` takes, and its status. Bad input is replaced by zeros."""
    status, waves = input_status(h), waves_of(h)
    base = jnp.result_type(h.terms[0], *(1j for rules in schedule if _complex_states(h, rules)))

    def tidy(terms: Terms, name: str | None = None) -> Terms:
        phase = phase_of(waves, name, h.terms[0])
        kind = jnp.result_type(terms[0], base, 1 if phase is None else phase)
        terms = tuple(map(hermitian_part, terms)) if is_hermitian(waves, name) else terms
        terms = tuple(jnp.where(status == 0, term, 0).astype(kind) for term in terms)
        return regroup(terms, schedule[0].regroup, phase)

    observables = {name: tidy(terms, name) for name, terms in h.observables.items()}
    symmetries = jax.tree.map(lambda m: m.astype(jnp.result_type(m, base)), h.symmetries)
    new = dataclasses.replace(
        h, terms=tidy(h.terms), observables=observables, symmetries=symmetries
    )
    return new, status


def step(h: Hamiltonian, waves: Waves, rules: Rules, active: Array) -> Step:
    """Renormalize ``h``, whose entries are of order one. Unless ``active``, nothing is solved."""
    clusters = chain_clusters(rules.block, rules.range, longest_term(h))
    block = clusters[0].fine
    mirror = find_mirror(h.terms, rules.symmetry)
    problem = Problem(sparse_rows(block, h.terms), mirror, rules.symmetry)
    kept = kept_states(h, block, problem, rules, active)
    new_mirror = inherited_mirror(mirror, block, kept.states)
    problem = problem._replace(mirror=mirror._replace(holds=new_mirror.holds))

    # Eigenstates of the block are their own remnants.
    parts = (
        [] if isinstance(rules.states, Given | DensityMatrix) else [truncated(problem, kept.states)]
    )
    for cluster in clusters[len(parts) :]:
        problem = problem._replace(rows=sparse_rows(cluster.fine, h.terms))
        parts.append(contracted(cluster, h.terms, problem, kept.states, rules, active))

    def renormalized(name: str, terms: Terms) -> Terms:
        fine, coarse = (phase_of(waves, name, terms[0], sites) for sites in (1, rules.block))
        wholes = [
            between(sparse_rows(cluster.fine, terms, fine), part.states)
            for cluster, part in zip(clusters, parts, strict=True)
        ]
        wholes = list(map(hermitian_part, wholes)) if is_hermitian(waves, name) else wholes
        found = connected_terms(clusters, wholes, functools.partial(matrix, phase=coarse))
        return regroup(found, rules.regroup, coarse)

    connected = connected_terms(clusters, [hermitian_part(part.hamiltonian) for part in parts])
    terms = regroup(connected, rules.regroup)
    symmetric, symmetries, broken = mirrored_mean(new_mirror, terms), {}, jnp.asarray(False)
    for name, symmetry in h.symmetries.items():
        symmetries[name], holds = carried(symmetry, rules.block, kept.states)
        # Without regrouping, the terms need not be their own images though their sum is.
        usable = holds & (rules.regroup | (not symmetry.reflects))
        symmetric = select(usable, invariant_part(symmetries[name], symmetric), symmetric)
        broken |= ~holds
    terms = cleaned(terms, symmetric)
    observables = {name: renormalized(name, terms) for name, terms in h.observables.items()}

    accepted, refused, smooth, problems = (
        jnp.stack(values) for values in list(zip(*parts, strict=True))[2:]
    )
    status = first_problem(
        flag(_drops_terms(h, rules), Status.TERMS_DROPPED),
        kept.status,
        flag(broken, Status.BROKEN_SYMMETRY),
        problems.max(),
        flag(accepted.min() < rules.min_overlap, Status.WEAK_OVERLAP),
    )
    sizes = jnp.stack([jnp.linalg.norm(t) / len(t) ** 0.5 for t in lax.stop_gradient(connected)])
    diagnostics = Diagnostics(accepted.min(), refused.max(), kept.spacing, sizes)
    new = dataclasses.replace(
        h, terms=terms, observables=observables, symmetries=symmetries, _cell=()
    )
    return Step(new, status, kept.whole, smooth.all() & (kept.status == 0), diagnostics)


def _complex_states(h: Hamiltonian, rules: Rules) -> bool:
    """Whether a real Hamiltonian would keep complex states."""
    if isinstance(rules.states, InSectors):
        used = [h.symmetries[name] for name, _ in rules.states.charges]
        return any(symmetry.order > 2 or jnp.iscomplexobj(symmetry.matrix) for symmetry in used)
    return isinstance(rules.states, Given) and isinstance(rules.states.vectors[0][0], complex)


def _drops_terms(h: Hamiltonian, rules: Rules) -> Array:
    too_long = [
        jnp.any(term != 0)
        for terms in (h.terms, *h.observables.values())
        for sites, term in enumerate(terms, 1)
        if blocks_touched(sites, rules.block) > rules.range
    ]
    return jnp.array(too_long, bool).any()
