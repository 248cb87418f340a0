"""The renormalized Hamiltonian on the clusters of one class, under each kind of contractor."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernel.contractor import evolve, evolve_in_slices
from .._kernel.derivatives import cleaned
from .._kernel.power_series import overlaps
from .._kernel.remnants import dress
from .._kernel.sparse import SparseRows, densify, multiply
from .._lattices.patch import Patch, within_blocks
from .._operators.terms import applying, between, matrix, sparse_rows
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.status import Status, flag
from .._runtime.values import on_values
from .cluster_solver import Problem, Solution, completed, coupled_states, solve_cluster, uses_krylov
from .equivalent_clusters import View, mapped, member
from .large_clusters import remnants_in_sectors
from .perturbation import perturbed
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
    """(N, orders, m): what each product of kept states has become. Only a series has several."""
    quality: Quality


def solved(patch: Patch, views: View, scheme: TracedScheme, active: Array) -> Solution:
    """This is the work of a step. The solution has a first axis over the views.

    Outside ``jit`` the entries are known, so a large cluster gets the bases of its own sectors.
    """
    _, blocks, states, keep = views.kept.shape
    arguments = views, scheme.symmetry, scheme.min_overlap, active
    if is_staged() or not uses_krylov(scheme.solver, states**blocks, keep**blocks):
        return _in_full_basis(patch, scheme.solver, *arguments)
    return on_values(functools.partial(remnants_in_sectors, patch, scheme.solver), *arguments), None


@program(static=2, derivative=False)
def _in_full_basis(
    patch: Patch, solver: str, views: View, symmetric: Array, min_overlap: Array, active: Array
) -> Solution:
    """Values and derivatives of any order share this program."""

    def solve(view: View) -> Solution:
        problem = _posed(patch, view, symmetric)
        wanted = active & ~view.alike
        return solve_cluster(patch, solver, problem, view.products, min_overlap, wanted)

    return mapped(solve, views)


def contracted(
    patch: Patch,
    views: View,
    solution: Solution | None,
    scheme: TracedScheme,
    exact: bool,
    active: Array,
) -> Contracted:
    """Contract the products of the kept states, unless they are ``exact`` eigenstates."""
    solution, every = lax.stop_gradient((solution, views.kept))
    inner = within_blocks(patch, patch.sites // every.shape[1])

    def finish(view: View) -> Contracted:
        problem, states = _posed(patch, view, scheme.symmetry), view.products
        one = jnp.ones((), states.real.dtype)
        quality, coupled = Quality(one, 0 * one, jnp.asarray(True), jnp.int32(0)), jnp.asarray(True)
        if solution is not None:
            own = member(solution, 0) if len(every) == 1 else _shared(solution, every, view)
            found, coupled = completed(patch, problem, states, own)
            states = dress(applying(patch, view.terms), problem.rows.values, states, found).states
            failed = flag(~found.converged, Status.SOLVER_FAILED)
            quality = Quality(found.overlaps.min(), found.refused, found.smooth, failed)
        elif not exact:
            coupled = coupled_states(patch, problem, states)
            if scheme.contractor in ("exact", "sliced"):
                states, quality = _evolved(inner, view, problem, states, scheme, quality, active)
        if scheme.contractor == "series" and not exact:
            whole, states, is_resonant = perturbed(patch, view, problem.rows, scheme.order)
            quality = quality._replace(status=flag(is_resonant, Status.RESONANCE))
        else:
            whole, states = between(problem.rows, states), states[:, None]
        whole = hermitian_part(cleaned(whole, jnp.where(coupled, whole, 0)))
        return Contracted(whole, states, quality)

    return mapped(finish, views)


def expectation(rows: SparseRows, dressed: Array) -> Array:
    """(m, m): an operator between `Contracted.dressed` states, up to their last order."""
    images = multiply(*rows, dressed.reshape(len(dressed), -1)).reshape(dressed.shape)
    return overlaps(dressed, images).sum(axis=0)


def _shared(solutions: Solution, every: Array, view: View) -> Solution:
    """That of its source. The kept states of the two have one span, in bases that may differ."""
    found, coupled = member(solutions, view.source)
    turns = lax.stop_gradient(view.kept).conj().mT @ every[view.source]
    turn = functools.reduce(jnp.kron, list(turns))
    if coupled is not None:
        mixes = (jnp.abs(turn) > tolerances(turn.dtype).resolution).astype(turn.real.dtype)
        coupled = mixes @ coupled.astype(mixes.dtype) @ mixes.T > 0
    return found._replace(triangulated=turn @ found.triangulated), coupled


def _posed(patch: Patch, view: View, symmetric: Array) -> Problem:
    mirror = lax.stop_gradient(view.mirror)
    return Problem(sparse_rows(patch, view.terms, mirror.parity), mirror, symmetric)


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
