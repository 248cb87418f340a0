"""What each graph adds to the sums, picked from the expansions of its ln Z."""

import functools
from typing import Any

from .._kernel.multilinear import Taylor
from .correlations import correlations
from .operators import Task, directions_of
from .spectra import BRA, KET
from .traces import inverse_temperature


def contributions(task: Task, order: int, blocks: int, logs: list[Taylor], beta: Any) -> list[Any]:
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
    pairs = map(
        functools.partial(correlations, betas, blocks, sites), means, means[len(means) // 2 :]
    )
    probes = []
    for responds in task.responding:
        own = tensors(next(responses if responds else pairs), *2 * [blocks * sites])
        own = [x.reshape(graphs, *2 * (blocks, sites), *x.shape[3:]).swapaxes(2, 3) for x in own]
        probes.append(own)
    return [(x, [own[n] for own in probes]) for n, x in enumerate(totals)]
