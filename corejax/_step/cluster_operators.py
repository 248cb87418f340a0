"""The renormalized operators on the clusters of one class, under each kind of contractor.

Each cluster is turned to lie on the first of its class, so that one program serves them all. If
the Hamiltonian and the kept states then look the same, so does the solution, and it is reused.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernel.contractor import evolve, evolve_in_slices
from .._kernel.derivatives import cleaned
from .._kernel.remnants import Remnants, dress
from .._kernel.sparse import densify, multiply
from .._lattices.patch import Patch, within_blocks
from .._operators.mirror import Mirror
from .._operators.terms import Terms, between, digits, matrix, sparse_rows
from .._runtime.status import Status, flag
from .cluster_solver import Problem, coupled_states, solve_cluster
from .traced_scheme import Rules


class View(NamedTuple):
    """A cluster, turned to lie on the first of its class."""

    terms: Terms
    observables: dict[str, tuple[Terms, list[Array] | None]]
    """With the phase of each copy of each term, if it is modulated."""
    kept: Array
    mirror: Mirror
    alike: Array
    """Whether it equals the first, once each kept state is multiplied by its entry of ``signs``."""
    signs: Array


class Quality(NamedTuple):
    accepted: Array
    """The smallest overlap that was accepted."""
    refused: Array
    """The largest that was not."""
    smooth: Array
    status: Array


class Contracted(NamedTuple):
    hamiltonian: Array
    observables: dict[str, Array]
    vacuum: Array
    """(N,): the weight of each basis state in the first dressed state."""
    quality: Quality


def contracted(
    patch: Patch, blocks: int, views: list[View], rules: Rules, exact: bool, active: Array
) -> list[Contracted]:
    """Contract the products of the kept states, unless they are ``exact`` eigenstates."""
    several = len(views) > 1
    view = jax.tree.map(lambda *parts: jnp.stack(parts), *views) if several else views[0]

    def posed(view: View) -> tuple[Problem, Array]:
        rows = sparse_rows(patch, view.terms, view.mirror.parity)
        products = functools.reduce(jnp.kron, blocks * [view.kept])
        return Problem(rows, view.mirror, rules.symmetry), products

    def solve(view: View) -> tuple[Remnants, Array]:
        needed = active & ~view.alike
        return solve_cluster(patch, rules.solver, *posed(view), rules.min_overlap, needed)

    def finish(view: View, solution: tuple[Remnants, Array] | None) -> Contracted:
        problem, states = posed(view)
        one = jnp.ones((), states.real.dtype)
        quality, coupled = Quality(one, 0 * one, jnp.asarray(True), jnp.int32(0)), jnp.asarray(True)
        if solution is not None:
            found, coupled = solution
            signs = view.signs[digits(len(view.signs), blocks)].prod(axis=1)
            found = found._replace(triangulated=signs[:, None] * found.triangulated)
            apply = functools.partial(multiply, problem.rows.columns)
            states = dress(apply, problem.rows.values, states, found).states
            failed = flag(~found.converged, Status.SOLVER_FAILED)
            quality = Quality(found.overlaps.min(), found.refused, found.smooth, failed)
        elif not exact:
            coupled = coupled_states(patch, problem, states)
            if rules.contractor != "none":
                inner = within_blocks(patch, patch.sites // blocks)
                states, quality = _evolved(inner, view, problem, states, rules, quality, active)
        hamiltonian = between(problem.rows, states)
        observables = {
            name: between(sparse_rows(patch, terms, view.mirror.parity, phases), states)
            for name, (terms, phases) in view.observables.items()
        }
        hamiltonian = cleaned(hamiltonian, jnp.where(coupled, hamiltonian, 0))
        return Contracted(
            hamiltonian, observables, jnp.abs(lax.stop_gradient(states[:, 0])) ** 2, quality
        )

    solved = rules.contractor == "limit" and not exact
    if not several:
        return [finish(view, solve(view) if solved else None)]
    solutions = lax.map(solve, view) if solved else None
    source = jnp.where(view.alike, 0, jnp.arange(len(views)))
    results = lax.map(
        lambda pair: finish(pair[0], jax.tree.map(lambda x: x[pair[1]], solutions)), (view, source)
    )
    return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(views))]


def _evolved(
    inner: Patch,
    view: View,
    problem: Problem,
    kept: Array,
    rules: Rules,
    quality: Quality,
    active: Array,
) -> tuple[Array, Quality]:
    whole = densify(problem.rows)
    if rules.contractor == "exact":
        found = evolve(whole, kept, rules.time, active)
    else:
        blocks = matrix(inner, view.terms, view.mirror.parity)
        found = evolve_in_slices(blocks, whole - blocks, kept, rules.time, rules.trotter, active)
    status = flag(~found.resolved, Status.SLICE_TOO_LONG)
    return found.states, quality._replace(accepted=found.overlap, status=status)
