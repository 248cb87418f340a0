"""Boxes that grow while a budget lasts. Their cost is estimated, and never timed."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._expansion.boxes import boxes_up_to, largest_box
from .._expansion.problem import FEWEST_ORDERS, TooFewBoxes, plan_of
from .._expansion.scheme import Expansion
from .._expansion.solution import Solution
from .._expansion.solve import on_boxes
from .._operators.hamiltonian import Hamiltonian, geometry_of, sites_in_cell
from .._operators.terms import Terms
from .._runtime.progress import doing
from .goal import Budget

_TO_BEGIN, _A_SHAPE, _AN_AMPLITUDE = 6, 1.0, 1.5e-6
"""Seconds for boxes: to compile a sum; to compile a shape; for an entry of the kept states."""
_RAGGED = 50
"""A band that has met a continuum takes the solver so many times as long."""
_SMALL_BOX = 1000
"""Boxes of fewer states take no time beside their compiling."""
_WORTH_A_STEP = 4
"""The next boxes have at least so many times the states."""


def growing_boxes(
    h: Hamiltonian, probes: dict[str, Terms], block: Any, budget: Budget, required: bool = False
) -> Iterator[Solution]:
    """Ever larger sums. If one is ``required``, the smallest is made whatever it costs."""
    compiled, reached, rate = 0, 0, _AN_AMPLITUDE
    sizes = list(_sizes(h, block, required))

    def cost(scheme: Expansion) -> tuple[float, int, int]:
        plan = plan_of(h, scheme)
        blocks = math.prod(largest_box(plan.layout.dimensions, plan.orders))
        shapes = len({tuple(sorted(x)) for x in boxes_up_to(plan.layout.dimensions, plan.orders)})
        states = math.prod(plan.cell) ** blocks
        seconds = _TO_BEGIN + _A_SHAPE * (shapes - compiled)
        return seconds + rate * states * (1 + blocks * plan.slots), shapes, states

    while sizes:
        within = [own for own in sizes if cost(own)[0] <= budget.left] or sizes[:required]
        if not within:
            return
        wanted = max(_SMALL_BOX, _WORTH_A_STEP * reached)
        scheme = next((own for own in within if cost(own)[2] >= wanted), within[-1])
        seconds, compiled, reached = cost(scheme)
        budget.spend(seconds)
        with doing(f"boxes of {scheme.sites}"):
            result = on_boxes(h, scheme, probes)
        yield result
        isolated = result.gap_error < abs(result.partial_sums.gap[0])
        rate = _AN_AMPLITUDE * (1 if isolated else _RAGGED)
        sizes, required = sizes[sizes.index(scheme) + 1 :], False


def _sizes(h: Hamiltonian, block: Any, required: bool) -> Iterator[Expansion]:
    """One for each order that holds the terms and fits in memory."""
    cell, axes = sites_in_cell(h) * int(np.prod(block or 1)), len(geometry_of(h).lattice.vectors)
    for orders in itertools.count(FEWEST_ORDERS):
        scheme = Expansion(cell * math.prod(largest_box(axes, orders)), block=block)
        try:
            plan_of(h, scheme)
        except TooFewBoxes:
            continue
        except (MemoryError, ValueError):
            if required:
                raise
            return
        required = False
        yield scheme
