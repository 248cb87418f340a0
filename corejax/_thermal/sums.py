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
from .._kernel.multilinear import Taylor, collected, product
from .._lattices.connected import Clusters
from .._runtime.devices import is_on_cpu
from .._runtime.jobs import spread
from .._runtime.precision import full_precision
from .._runtime.programs import is_staged
from .._runtime.progress import doing
from .._runtime.recent import recent
from .._runtime.rules import with_rule
from .._runtime.threads import cpu_cores
from .._runtime.values import on_values
from .cost import bytes_of, require_room, seconds_of
from .operators import Task, directions_of, fingerprint, operators_at, patterns_of
from .sectors import sectors_of
from .spectra import BRA, KET, levels_of, pairs_of
from .traces import inverse_temperature, log_traces

_WORTH_SHARING, _WORTH_THREADS = 0.02, 0.5
"""Seconds, from which the graphs of one size are shared among the cores or devices, and from which
one graph keeps several cores busy."""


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
    return _differentiable(task, is_staged(), 0)(couplings, probes, beta, cold)[0]


def _differentiable(task: Task, staged: bool, order: int) -> Any:
    """The function that gives the sums, and their derivatives up to that ``order``."""

    def jvp(primals: Any, tangents: Any) -> tuple[list[Sums], list[Sums]]:
        every, (couplings, _, beta, _) = (
            _differentiable(task, staged, order + 1)(*primals),
            tangents,
        )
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
    plan, xp = task.plan, beta.__array_namespace__()
    require_room(task, order)
    every = task.clusters()
    operators, fields = operators_at(task, order, couplings, probes, cold)
    directions, patterns = directions_of(task, order), patterns_of(task)

    def solved(job: tuple[int, Any], operators: Any = operators) -> Any:
        graphs, places = graphs_of([own := every[job[0]]])
        graphs = jax.tree.map(lambda x: x[job[1]], graphs)
        solve = functools.partial(levels_of, plan, patterns, graphs, places, order, operators)
        with doing(f"clusters of {own.size} blocks", anywhere=True):
            if xp is np:
                key = plan.space._replace(raising=bytes(plan.space.raising is None)), places, order
                levels = recent((*key, fingerprint(operators, graphs)), solve)
            else:
                levels = solve()
            ground, logs = log_traces(
                sectors_of(plan.space, own.size), levels, fields, beta, directions
            )
        return ground, _wanted(task, order, own.size, logs, beta)

    # The largest come first, so that the small ones fill the gaps.
    needed = list(enumerate(every[:1] if xp is np and not cold else every))
    jobs = [
        (number, rows)
        for number, own in reversed(needed)
        for rows in np.array_split(
            np.arange(own.kinds), _shares(task, order, own) if xp is np else 1
        )
    ]
    if xp is np:
        alone = [job for job in jobs if _is_heavy(task, order, every[job[0]])]
        found = list(map(solved, alone))
        jobs = alone + (rest := [job for job in jobs if all(job is not x for x in alone)])
        found += spread(solved, rest, bytes_of(task, order, every[rest[0][0]].size))
    else:
        found = []
        for job in jobs:
            found.append(solved(job, lax.optimization_barrier((operators, found[-1:]))[0]))
    parts = []
    for number, own in needed:
        shares = [x for (n, _), x in zip(jobs, found, strict=True) if n == number]
        whole = jax.tree.map(lambda *x: xp.concatenate(x), *shares)
        parts.append(_on_lattice(task, every, own, *whole))
    return jax.tree.map(lambda *x: sum(x), *parts)


def _shares(task: Task, order: int, clusters: Clusters) -> int:
    is_long = seconds_of(task, order, clusters.size, clusters.kinds) > _WORTH_SHARING
    if not is_long or _is_heavy(task, order, clusters):
        return 1
    return min(clusters.kinds, max(cpu_cores(), jax.local_device_count()))


def _is_heavy(task: Task, order: int, clusters: Clusters) -> bool:
    """A few large graphs are better solved one by one, with all of LAPACK's threads."""
    is_few = is_on_cpu() and clusters.kinds < 2 * cpu_cores() and clusters.size > 1
    return is_few and seconds_of(task, order, clusters.size, 1) > _WORTH_THREADS


def _wanted(task: Task, order: int, blocks: int, logs: list[Taylor], beta: Any) -> list[Any]:
    """For each order of derivative: each graph's totals, and its probes between any two blocks."""
    xp, (whole, *rest) = beta.__array_namespace__(), logs
    graphs, directions = len(whole[0]), directions_of(task, order)
    dtype = xp.result_type(beta, 1j) if task.is_complex else beta.dtype

    def derivatives(log: Taylor, key: int) -> Taylor:
        return {own - key: x for own, x in log.items() if own & (BRA | KET) == key}

    def tensors(series: Taylor, *shape: int) -> list[Any]:
        found = []
        for n in range(order + 1):
            axes = *n * [1 + len(task.moving)], *(order - n) * [1], beta.size
            own = xp.broadcast_to(series.get(4 * (2**n - 1), 0), (graphs, *shape, *axes))
            found.append(own.reshape(graphs, *shape, *axes[:n], -1).astype(dtype))
        return found

    count = len(directions[KET].places)
    parts = (
        tensors(derivatives(whole, key), n, 1)
        for key, n in ((0, 1), (KET, count), (BRA | KET, count))
    )
    totals = [xp.concatenate(own, axis=1)[:, :, 0] for own in zip(*parts, strict=True)]
    sites, responding = task.sites_of_probes, sum(task.responding)
    responses = iter([derivatives(log, BRA | KET) for log in rest[:responding]])
    means = [derivatives(log, KET) for log in rest[responding:]]
    betas = inverse_temperature(beta, {b: x for b, x in directions.items() if b > KET}, 2 + order)
    correlations = map(
        functools.partial(_correlations, betas, blocks, sites), means, means[len(means) // 2 :]
    )
    probes = []
    for responds in task.responding:
        own = tensors(next(responses if responds else correlations), *2 * [blocks * sites])
        own = [x.reshape(graphs, *2 * (blocks, sites), *x.shape[3:]).swapaxes(2, 3) for x in own]
        probes.append(own)
    return [(x, [own[n] for own in probes]) for n, x in enumerate(totals)]


def _correlations(beta: Taylor, blocks: int, sites: int, singles: Taylor, pairs: Taylor) -> Taylor:
    """β² (<A†A> - <A†><A>), from -β times the means of the operators in `on_one_and_two`."""
    numbers = np.zeros((blocks, sites, blocks, sites), int)
    each = np.arange(sites**2).reshape(sites, sites)
    for n, (i, j) in enumerate(pairs_of(blocks)):
        first = (blocks + 2 * n) * sites**2
        numbers[i, :, j], numbers[j, :, i] = first + each, first + sites**2 + each
    for i in range(blocks):
        numbers[i, :, i] = i * sites**2 + each

    def listed(x: Any) -> Any:
        return x.reshape(len(x), -1, *x.shape[3:])

    def of_pairs(key: int) -> Any:
        parts = [listed(singles[key][:, :, 2 * sites :]), listed(pairs[key])]
        return (
            pairs[key]
            .__array_namespace__()
            .concatenate(parts, axis=1)[:, numbers.reshape(2 * [blocks * sites])]
        )

    bras = {key: listed(x[:, :, :sites])[:, :, None] for key, x in singles.items()}
    kets = {key: listed(x[:, :, sites : 2 * sites])[:, None] for key, x in singles.items()}
    both = product(beta, {key: of_pairs(key) for key in pairs}), product(bras, kets)
    return collected((key, -x) for own in both for key, x in own.items())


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
