"""The correlation of an operator between any two sites of a graph, from means of products."""

import itertools
from typing import Any

import numpy as np

from .._kernel.multilinear import Taylor, collected, product
from .plan import Plan


def pairs_of(blocks: int) -> list[tuple[int, ...]]:
    """A lone block has none, and gets a stand-in."""
    return list(itertools.combinations(range(blocks), 2)) or [(0, 0)]


def on_one_and_two(probe: Any, odd: tuple[int, ...]) -> tuple[Any, Any]:
    """From A, (sites, kinds, states, states): the operators whose means give its correlations.

    On one block those are each A†, each A, and each A†A. On two they are A†A with the adjoint on
    the first block, and then on the second. A fermion of the second passes those of the first.
    """
    xp, (sites, kinds, size, _) = probe.__array_namespace__(), probe.shape
    adjoint, signs = probe.conj().mT, (1 - 2 * np.array(odd)).astype(probe.real.dtype)
    is_odd = np.not_equal.outer(odd, odd)

    def on_two(order: str, first: Any, passed: Any, second: Any) -> Any:
        parts = (first, second * ~is_odd), (passed, second * is_odd)
        total: Any = sum(xp.einsum(f"skab,tlcd->{order}klacbd", *part) for part in parts)
        return total.reshape(sites**2, kinds**2, size**2, size**2)

    squares = (adjoint[:, None] @ probe).reshape(-1, kinds, size, size)
    pairs = (
        on_two("st", adjoint, adjoint * signs, probe),
        on_two("ts", probe, signs[:, None] * probe, adjoint),
    )
    return xp.concatenate([adjoint, probe, squares]), xp.concatenate(pairs)


def patterns_of(plan: Plan) -> list[np.ndarray]:
    """Matrices with every entry that the probes' operators have on one block, and on two."""
    if not plan.probes:
        return []
    own = 1.0 * np.any([x.any(axis=(0, 1, 2)) for x in plan.probes], axis=0)
    return [own + own.T @ own, np.kron(own.T, own) + np.kron(own, own.T)]


def correlations(beta: Taylor, blocks: int, sites: int, singles: Taylor, pairs: Taylor) -> Taylor:
    """β² (<A†A> - <A†><A>), from -β times the means of the operators in `on_one_and_two`."""
    xp = beta[0].__array_namespace__()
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
        return xp.concatenate(parts, axis=1)[:, numbers.reshape(2 * [blocks * sites])]

    bras = {key: listed(x[:, :, :sites])[:, :, None] for key, x in singles.items()}
    kets = {key: listed(x[:, :, sites : 2 * sites])[:, None] for key, x in singles.items()}
    both = product(beta, {key: of_pairs(key) for key in pairs}), product(bras, kets)
    return collected((key, -x) for own in both for key, x in own.items())
