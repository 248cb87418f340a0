"""What the kept states of one cluster become, under each kind of contractor."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._description.chain import within_blocks
from .._description.clusters import Cluster
from .._description.operators import Terms, between, matrix
from .._kernel.contractor import evolve, evolve_in_slices
from .._kernel.derivatives import cleaned
from .._kernel.remnants import dress
from .._kernel.sparse import densify, multiply
from .._kernel.status import Status, flag
from .rules import Rules
from .solver import Problem, coupled_states, solve_cluster


class Contracted(NamedTuple):
    states: Array
    """(N, m): the dressed states."""
    hamiltonian: Array
    accepted: Array
    """The smallest overlap that was accepted."""
    refused: Array
    """The largest that was not."""
    smooth: Array
    status: Array


def truncated(problem: Problem, states: Array) -> Contracted:
    """``states`` as they are."""
    one = jnp.ones((), states.real.dtype)
    hamiltonian = between(problem.rows, states)
    return Contracted(states, hamiltonian, one, 0 * one, jnp.asarray(True), jnp.int32(0))


def contracted(
    cluster: Cluster, terms: Terms, problem: Problem, kept: Array, rules: Rules, active: Array
) -> Contracted:
    """Contract the products of the states that each block keeps."""
    product = functools.reduce(jnp.kron, [kept] * cluster.coarse.sites)
    if rules.contractor == "limit":
        found, coupled = solve_cluster(
            cluster.fine, rules.solver, problem, product, rules.min_overlap, active
        )
        columns, values = problem.rows
        states = dress(functools.partial(multiply, columns), values, product, found).states
        result = truncated(problem, states)._replace(
            accepted=found.overlaps.min(),
            refused=found.refused,
            smooth=found.smooth,
            status=flag(~found.converged, Status.SOLVER_FAILED),
        )
    else:
        result = _at_finite_time(cluster, terms, problem, product, rules, active)
        coupled = coupled_states(cluster.fine, problem, product)
    symmetric = jnp.where(coupled, result.hamiltonian, 0)
    return result._replace(hamiltonian=cleaned(result.hamiltonian, symmetric))


def _at_finite_time(
    cluster: Cluster, terms: Terms, problem: Problem, kept: Array, rules: Rules, active: Array
) -> Contracted:
    if rules.contractor == "none":
        return truncated(problem, kept)
    whole = densify(problem.rows)
    if rules.contractor == "exact":
        found = evolve(whole, kept, rules.time, active)
    else:
        inner = matrix(within_blocks(cluster.fine, rules.block), terms)
        found = evolve_in_slices(inner, whole - inner, kept, rules.time, rules.trotter, active)
    status = flag(~found.resolved, Status.SLICE_TOO_LONG)
    return truncated(problem, found.states)._replace(accepted=found.overlap, status=status)
