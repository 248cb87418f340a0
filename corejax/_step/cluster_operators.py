"""The renormalized Hamiltonian on the clusters of one class, under each kind of contractor."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernel.contractor import evolve, evolve_in_slices
from .._kernel.derivatives import cleaned
from .._kernel.remnants import dress
from .._kernel.sparse import densify
from .._lattices.patch import Patch, within_blocks
from .._operators.terms import applying, between, digits, matrix, sparse_rows
from .._runtime.programs import is_staged, program
from .._runtime.status import Status, flag
from .._runtime.values import on_values
from .cluster_solver import Problem, Solution, completed, coupled_states, solve_cluster, uses_krylov
from .equivalent_clusters import View, each, stacked
from .large_clusters import remnants_in_sectors
from .traced_scheme import TracedScheme


class Quality(NamedTuple):
    accepted: Array
    """The smallest overlap that was accepted."""
    refused: Array
    """The largest that was not."""
    smooth: Array
    status: Array


class Contracted(NamedTuple):
    hamiltonian: Array
    dressed: Array
    """(N, m): what each product of kept states has become."""
    quality: Quality


def solved(
    patch: Patch, blocks: int, views: list[View], scheme: TracedScheme, active: Array
) -> Solution:
    """This is the work of a step. With several views, the solution has a first axis over them.

    Outside ``jit`` the entries are known, so a large cluster gets the bases of its own sectors.
    """
    sizes = (size**blocks for size in views[0].kept.shape)
    arguments = views, scheme.symmetry, scheme.min_overlap, active
    if is_staged() or not uses_krylov(scheme.solver, *sizes):
        return _in_full_basis(patch, blocks, scheme.solver, *arguments)
    return on_values(
        functools.partial(remnants_in_sectors, patch, blocks, scheme.solver), *arguments
    ), None


@program(static=3, derivative=False)
def _in_full_basis(
    patch: Patch,
    blocks: int,
    solver: str,
    views: list[View],
    symmetric: Array,
    min_overlap: Array,
    active: Array,
) -> Solution:
    """Values and derivatives of any order share this program."""

    def solve(view: View) -> Solution:
        problem, products = _posed(patch, blocks, view, symmetric)
        return solve_cluster(patch, solver, problem, products, min_overlap, active & ~view.alike)

    return solve(views[0]) if len(views) == 1 else lax.map(solve, stacked(views))


def contracted(
    patch: Patch,
    blocks: int,
    views: list[View],
    solution: Solution | None,
    scheme: TracedScheme,
    exact: bool,
    active: Array,
) -> list[Contracted]:
    """Contract the products of the kept states, unless they are ``exact`` eigenstates."""
    solution = lax.stop_gradient(solution)

    def finish(pair: tuple[Any, View]) -> Contracted:
        number, view = pair
        problem, states = _posed(patch, blocks, view, scheme.symmetry)
        one = jnp.ones((), states.real.dtype)
        quality, coupled = Quality(one, 0 * one, jnp.asarray(True), jnp.int32(0)), jnp.asarray(True)
        if solution is not None:
            found, known = solution
            if len(views) > 1:
                source = jnp.where(view.alike, 0, number)
                found, known = jax.tree.map(lambda x: x[source], solution)
                signs = lax.stop_gradient(view.signs)[digits(len(view.signs), blocks)].prod(axis=1)
                found = found._replace(triangulated=signs[:, None] * found.triangulated)
            found, coupled = completed(patch, problem, states, (found, known))
            states = dress(applying(patch, view.terms), problem.rows.values, states, found).states
            failed = flag(~found.converged, Status.SOLVER_FAILED)
            quality = Quality(found.overlaps.min(), found.refused, found.smooth, failed)
        elif not exact:
            coupled = coupled_states(patch, problem, states)
            if scheme.contractor != "none":
                inner = within_blocks(patch, patch.sites // blocks)
                states, quality = _evolved(inner, view, problem, states, scheme, quality, active)
        hamiltonian = between(problem.rows, states)
        return Contracted(cleaned(hamiltonian, jnp.where(coupled, hamiltonian, 0)), states, quality)

    return each(finish, list(enumerate(views)))


def _posed(patch: Patch, blocks: int, view: View, symmetric: Array) -> tuple[Problem, Array]:
    """The cluster's Hamiltonian, and the products of the kept states."""
    mirror = lax.stop_gradient(view.mirror)
    rows = sparse_rows(patch, view.terms, mirror.parity)
    return Problem(rows, mirror, symmetric), functools.reduce(jnp.kron, blocks * [view.kept])


def _evolved(
    inner: Patch,
    view: View,
    problem: Problem,
    kept: Array,
    scheme: TracedScheme,
    quality: Quality,
    active: Array,
) -> tuple[Array, Quality]:
    whole = densify(problem.rows)
    if scheme.contractor == "exact":
        found = evolve(whole, kept, scheme.time, active)
    else:
        blocks = matrix(inner, view.terms, view.mirror.parity)
        found = evolve_in_slices(blocks, whole - blocks, kept, scheme.time, scheme.trotter, active)
    status = flag(~found.resolved, Status.SLICE_TOO_LONG)
    return found.states, quality._replace(accepted=found.overlap, status=status)
