"""The partial sums of ln Z over the clusters of a lattice, and their derivatives to any order.

No derivative passes through an eigensolver. That of each sum is the next coefficient of its Taylor
expansion, from perturbation theory, so it holds at degeneracies and costs reverse mode no memory.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._connected.lattice_sums import embeddings_of, reach_of
from .._connected.tables import graphs_of
from .._expansion.boxes import displacements
from .._kernel.multilinear import Taylor
from .._lattices.connected import Clusters
from .._runtime.devices import all_devices, is_on_cpu
from .._runtime.jobs import spread
from .._runtime.precision import full_precision
from .._runtime.programs import is_staged, program
from .._runtime.progress import doing
from .._runtime.recent import recent
from .._runtime.rules import with_rule
from .._runtime.threads import cpu_cores
from .._runtime.values import on_values
from .contributions import contributions
from .cost import bytes_of, require_room, seconds_of
from .operators import Task, directions_of, fingerprint, operators_at
from .sectors import sectors_of
from .spectra import Operators, levels_of
from .traces import log_traces

_WORTH_SHARING = 0.01
"""Seconds, from which the graphs of one size are shared among the cores or devices."""
_WEAK = 0.05
"""βJ. Below it, a derivative by J that is taken from one by β would lose digits."""


class Sums(NamedTuple):
    """For a cell of blocks. The first axis runs over the orders, and the last over temperatures.

    Before the last, a derivative has one more over β and the couplings that move.
    """

    ground: Any
    """(orders,): of the lowest energies, from which all others count. It is held fixed."""
    totals: Any
    """ln Z; its first derivatives by β and by the field of each observable; and the second."""
    probes: list[Any]
    """(orders, displacements × blocks², sites, sites, temperatures): β times a susceptibility
    between two sites, or β² times their correlation."""


def sums_of(task: Task, couplings: Array, probes: list[Array], beta: Array, cold: Array) -> Sums:
    """The ``couplings`` are those of the `Split`. No β above ``cold`` needs to be accurate.

    If that is 0, the input is bad, and only the shapes matter.
    """
    if (only := _only_exchange(task, couplings, cold)) is None:
        return _differentiable(task, is_staged(), 0)(couplings, probes, beta, cold)[0]
    # In units of that coupling, the spectra are the same at all its values.
    task = task._replace(moving=tuple(part for part in task.moving if part != only))
    unit, *numbers = _in_units_of(np.int32(only), task.plan.split.owners[0], couplings, beta, cold)
    found = _differentiable(task, False, 0)(numbers[0], probes, *numbers[1:])[0]
    return _from_units(unit, found)


def _only_exchange(task: Task, couplings: Array, cold: Array) -> int | None:
    """The one part of a family that is no field, if there is just one and it is nowhere weak."""
    split, values = task.plan.split, list[Any]()
    parts = np.flatnonzero(split.has_rest & split.owners[0]).tolist()
    if is_staged() or len(parts) != 1 or parts[0] not in task.moving:
        return None
    on_values(lambda own, beta: values.append(own[parts[0]] * beta), couplings, cold)
    return parts[0] if all(abs(x.real) > _WEAK and not x.imag for x in values) else None


@program()
def _in_units_of(
    part: Any, in_h: Any, couplings: Array, beta: Array, cold: Array
) -> tuple[Array, Array, Array, Array]:
    unit = jnp.abs(couplings[part].real)
    scaled = couplings / jnp.where(in_h, unit, 1)
    return unit, scaled, unit * beta, lax.stop_gradient(unit) * cold


@program()
def _from_units(unit: Array, sums: Sums) -> Sums:
    observables = (sums.totals.shape[1] - 3) // 2
    first = jnp.append(unit, jnp.full(observables, 1 / unit))
    factors = jnp.concatenate([jnp.ones_like(first[:1]), first, first**2])[:, None]
    return Sums(unit * sums.ground, factors * sums.totals, [x / unit**2 for x in sums.probes])


def _differentiable(task: Task, staged: bool, order: int) -> Any:
    """The function that gives the sums, and their derivatives up to that ``order``."""

    def jvp(primals: Any, tangents: Any) -> tuple[list[Sums], list[Sums]]:
        every = _differentiable(task, staged, order + 1)(*primals)
        couplings, _, beta, _ = tangents
        moves = jnp.outer(couplings[np.array(task.moving, int)], jnp.ones_like(beta))

        def along(like: Array, slopes: Array) -> Array:
            total = jnp.sum(slopes * jnp.concatenate([beta[None], moves]), axis=-2)
            return total if jnp.iscomplexobj(like) else total.real

        return every[:-1], [
            Sums(jnp.zeros_like(own.ground), *jax.tree.map(along, own[1:], higher[1:]))
            for own, higher in zip(every, every[1:], strict=False)
        ]

    if not staged:
        return functools.partial(on_values, functools.partial(_on_host, task, order), jvp=jvp)
    ruled = with_rule()(full_precision(lambda *numbers: _summed(task, order, *numbers)))
    ruled.defjvp(jvp)
    return ruled


def _on_host(task: Task, order: int, *numbers: Any) -> list[Sums]:
    """In double precision, which costs LAPACK little more."""
    real = np.finfo(task.model.dtype).dtype
    found = _summed(task, order, *jax.tree.map(lambda x: x * np.ones(x.shape), numbers))
    return jax.tree.map(
        lambda x: x.astype(np.result_type(real, 1j if x.dtype.kind == "c" else 1)), found
    )


def _summed(
    task: Task, order: int, couplings: Any, probes: Any, beta: Any, cold: Any
) -> list[Sums]:
    require_room(task, order)
    every, found = task.clusters(), list[Any]()
    operators, fields = operators_at(task, order, couplings, probes, cold)
    for clusters in every if is_staged() or cold else every[:1]:
        if is_staged():
            # One size after another, or XLA would hold them all in memory at once.
            operators = lax.optimization_barrier((operators, found[-1:]))[0]
        with doing(f"clusters of {clusters.size} blocks", anywhere=True):
            graphs = _of_graphs(task, order, clusters, operators, fields, beta)
        found.append(_on_lattice(task, every, clusters, *graphs))
    return jax.tree.map(lambda *x: sum(x), *found)


def _of_graphs(
    task: Task, order: int, clusters: Clusters, operators: Operators, fields: Taylor, beta: Any
) -> tuple[Any, list[Any]]:
    """The lowest energy of each, and its `contributions`."""
    plan, size, (graphs, places) = task.plan, clusters.size, graphs_of([clusters])
    # The levels do not depend on the sign or the round-off of S⁺.
    space = plan.space._replace(raising=plan.space.raising and b"")

    def solved(rows: np.ndarray) -> tuple[Any, list[Any]]:
        own = jax.tree.map(lambda x: x[rows], graphs)
        solve = functools.partial(levels_of, plan, own, places, order, operators)
        key = () if is_staged() else (space, places, fingerprint(operators, own))
        levels = recent(key, solve) if key else solve()
        sectors, directions = sectors_of(plan.space, size), directions_of(task, order)
        ground, logs = log_traces(sectors, levels, fields, beta, directions)
        return ground, contributions(task, order, size, logs, beta)

    shares = np.array_split(np.arange(clusters.kinds), _shares(task, order, clusters))
    if len(shares) == 1:
        return solved(shares[0])
    found = spread(solved, shares, bytes_of(task, order, size))
    return jax.tree.map(lambda *x: np.concatenate(x), *found)


def _shares(task: Task, order: int, clusters: Clusters) -> int:
    """A few graphs are better solved one by one, with all of LAPACK's threads."""
    workers = cpu_cores() if is_on_cpu() else len(all_devices())
    is_short = seconds_of(task, order, clusters.size, clusters.kinds) < _WORTH_SHARING
    return 1 if is_staged() or is_short or clusters.kinds < 2 * workers else workers


def _on_lattice(
    task: Task, every: tuple[Clusters, ...], clusters: Clusters, ground: Any, found: list[Any]
) -> list[Sums]:
    xp, real, cell = ground.__array_namespace__(), ground.dtype, task.blocks_in_cell

    def weighted() -> np.ndarray:
        return np.array([np.bincount(clusters.numbers, clusters.weights(n)) for n in task.orders])

    key = task.plan.network, task.kind, task.orders, clusters.size
    weights = recent(key, weighted).astype(real)

    def by_displacement(values: Any) -> Any:
        reach = reach_of(every, 0)
        _, sources, targets, counts = recent(
            (*key, real), lambda: embeddings_of([clusters], task.orders, 1, reach, cell, real)
        )
        places = len(displacements(clusters.blocks.shape[2] - 1, reach)) * cell**2
        rows, total = values.reshape(math.prod(values.shape[:3]), -1), len(task.orders) * places
        if xp is np:
            from scipy.sparse import csr_array

            rows = csr_array((counts, (targets, sources)), (total, len(rows))) @ rows
        else:
            rows = jax.ops.segment_sum(counts[:, None] * rows[sources], targets, total)
        return rows.reshape(len(task.orders), places, *values.shape[3:])

    return [
        Sums(weights @ ground, xp.tensordot(weights, totals, 1), list(map(by_displacement, probes)))
        for totals, probes in found
    ]
