"""What the clusters of a size take, counted from their sectors. The seconds are of two cores."""

import numpy as np

from .._runtime import memory
from .operators import Task
from .sectors import is_sparse, sectors_of

_MOST_STATES = 2**22
"""A cluster with more has sectors that no dense solver takes, and is not even listed."""
_A_LEVEL, _A_SQUARE, _A_CUBE = 1e-6, 1.5e-8, 3e-11
"""Seconds for the eigenvalues of a real matrix, by the powers of its size."""
_WITH_VECTORS, _AN_OPERATOR = 2.5, 1.0
"""The same with eigenvectors, and to take an operator to their basis, as multiples of that."""
_A_PROJECTION, _THE_BASIS = 2.4e-11, 2
"""Seconds a product, to project on the multiplets; and their basis, in such projections."""
_MEANS_AN_OPERATOR = 40
"""A mean needs only a diagonal, and so many take as long as one whole operator."""
_COPIES = 5
"""Of each operator's matrix."""


def seconds_of(task: Task, order: int, blocks: int, graphs: int) -> float:
    """For so many of one size."""
    if len(task.plan.space.odd) ** blocks > _MOST_STATES:
        return np.inf
    sectors, count = sectors_of(task.plan.space, blocks), _operators(task, order, blocks)
    sizes, states = np.transpose([(x.size, len(x.codes)) for x in sectors]).astype(float)
    plain = _A_LEVEL * sizes + _A_SQUARE * sizes**2 + _A_CUBE * sizes**3
    # One graph alone cannot be shared between the cores.
    total = max(graphs, 2) * plain.sum() * (_WITH_VECTORS + _AN_OPERATOR * count if count else 1)
    if task.plan.space.raising is not None:
        projected = min(graphs, blocks**2) * (1 + count) + _THE_BASIS
        total += projected * _A_PROJECTION * np.sum(states * sizes**2)
    return float(total * (3 if task.is_complex else 1))


def bytes_of(task: Task, order: int, blocks: int) -> int:
    states = memory.count_states(len(task.plan.space.odd), blocks)
    space, entries = task.plan.space, states**2
    if states <= _MOST_STATES:
        shapes = ((len(x.codes), x.size) for x in sectors_of(space, blocks))
        entries = max(n * (size if is_sparse(space, n) else n) for n, size in shapes)
    count = _COPIES * (1 + _operators(task, order, blocks))
    return count * entries * (16 if task.is_complex else 8)


def require_room(task: Task, order: int) -> None:
    blocks = task.blocks
    states = memory.count_states(len(task.plan.space.odd), blocks)
    what = f"At a temperature, every level counts. A cluster of {blocks} blocks"
    memory.require_bytes(bytes_of(task, order, blocks), states, what, "Lower sites.")


def _operators(task: Task, order: int, blocks: int) -> int:
    """About how many are taken to the eigenbasis, or multiplied there."""
    observables, couplings = (int(x.sum()) for x in task.shifting())
    places, responding = blocks * task.sites_of_probes, sum(task.responding)
    correlated = (len(task.responding) - responding) * places**2
    if not (order and couplings):
        return observables + responding * places + correlated // _MEANS_AN_OPERATOR
    return (1 + 3 * observables + 3 * responding * places**2 + correlated) * (
        2 * couplings
    ) ** order
