"""Boxes that grow while a budget lasts. Their cost is estimated, and never timed."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._expansion.box_states import DENSE
from .._expansion.boxes import boxes_up_to, largest_box, orders_within
from .._expansion.partial_sums import Plan
from .._expansion.problem import fewest_sites, plan_of
from .._expansion.scheme import Expansion
from .._expansion.solution import Solution
from .._expansion.solve import on_boxes
from .._operators.hamiltonian import Hamiltonian, geometry_of, sites_in_cell
from .._operators.terms import Terms
from .._runtime.phase import Phase
from .._runtime.progress import doing
from .cross_checks import CrossChecks
from .goal import Budget

_A_SUM, _A_BOX = 6, 1.0
"""Seconds to compile the sum of each size, and each shape of box."""
_A_TERM, _IN_SECTORS = 0.055, 1.5
"""In a plane or in space, a box also takes so long for each shape of term beyond the square
lattice's three, and a large one for its sectors."""
_AN_AMPLITUDE, _AN_ENTRY = 1.5e-6, 1e-5
"""Seconds for an entry of the kept states of the largest box, and for an entry of the terms."""
_RAGGED, _OF_SEVERAL_SITES, _OF_PAIRS = 50, 4, 12
"""A band that has met a continuum takes the solver so many times as long. In a plane or in space,
the upper bands of a cell of several sites mostly do, and more so those of a pair of cells."""
_SMALL_BOX = 1000
"""Boxes of fewer states take no time beside their compiling."""
_WORTH_A_STEP = 4
"""The next boxes have at least so many times the states."""
_ALWAYS = 25
"""The smallest boxes are solved on any budget, if they take no more seconds than this."""


class _Size(NamedTuple):
    scheme: Expansion
    plan: Plan

    @property
    def blocks(self) -> int:
        """In the largest box."""
        return math.prod(largest_box(self.plan.layout.dimensions, self.plan.orders))

    @property
    def states(self) -> int:
        return math.prod(self.plan.cell) ** self.blocks

    def seconds(self, solved: int = 0, ragged: bool = False, sublattices: int = 1) -> float:
        """If so many orders have been ``solved`` before, whose boxes are compiled."""
        plan, axes, size = self.plan, self.plan.layout.dimensions, math.prod(self.plan.cell)
        boxes = set(boxes_up_to(axes, plan.orders)) - set(boxes_up_to(axes, solved))
        new = {tuple(sorted(box)) for box in boxes}
        compiling = _A_SUM + _A_BOX * len(new)
        work = _AN_AMPLITUDE * self.states * (1 + self.blocks * plan.slots)
        # Two sublattices are mostly alike, and the constants allow for them.
        work *= sublattices if sublattices > 2 else 1
        if ragged:
            work *= _RAGGED
        elif axes > 1 and len(plan.cell) > 1:
            work *= _OF_SEVERAL_SITES if self.scheme.block is None else _OF_PAIRS
        if axes > 1:
            # Each orientation of a box has terms of its own.
            permutations, large = math.factorial(axes), [size ** math.prod(x) > DENSE for x in new]
            compiling += (
                _A_TERM * (len(plan.shapes) - 3) * (len(new) + permutations**2 * (not solved))
            )
            compiling, work = compiling + _IN_SECTORS * sum(large), work * permutations / 2
        return compiling + work + _AN_ENTRY * sum(size ** (2 * len(x)) for x in plan.shapes)


def growing_boxes(
    h: Hamiltonian, probes: dict[str, Terms], block: Any, budget: Budget, required: bool = False
) -> Iterator[Solution]:
    """Ever larger sums. If one is ``required``, the smallest may overdraw the budget."""
    sizes, solved, reached, kind = list(_sizes(h, block)), 0, 0, (False, 1)
    while sizes:
        within = [own for own in sizes if own.seconds(solved, *kind) <= budget.left]
        if required and not within and sizes[0].seconds() <= max(_ALWAYS, 1.5 * budget.left):
            within = sizes[:1]
        if not within:
            return
        wanted = max(_SMALL_BOX, _WORTH_A_STEP * reached)
        # Boxes about a larger cell are slow where it is unstable, and the smallest can often tell.
        if required and CrossChecks.of(h, within[0].scheme, probes).evidence.larger_cell()[0]:
            wanted = 0
        size = next((own for own in within if own.states >= wanted), within[-1])
        budget.spend(size.seconds(solved, *kind))
        with doing(f"boxes of {size.scheme.sites}"):
            result = on_boxes(h, size.scheme, probes)
        yield result
        assert result._sums is not None
        # Magnons that decay are given up before they get slow.
        is_ordered = result.phase == Phase.ORDERED or result.wavevector.any()
        ragged = not (result.gap_error < abs(result.partial_sums.gap[0]) or is_ordered)
        kind = ragged, int(result._sums.bands.sublattices.size)
        solved, reached, required = size.plan.orders, size.states, False
        sizes = sizes[sizes.index(size) + 1 :]


def smallest_boxes(h: Hamiltonian) -> tuple[Expansion, str]:
    """And what keeps them out of reach."""
    scheme = Expansion(fewest_sites(h, None))
    if (size := next(_sizes(h, None), None)) is None:
        return scheme, f"boxes of {scheme.sites} sites do not fit in memory"
    return scheme, f"boxes of {scheme.sites} sites need a budget of about {size.seconds():.0f}"


def _sizes(h: Hamiltonian, block: Any) -> Iterator[_Size]:
    """One for each order that holds the terms and fits in memory."""
    cell = sites_in_cell(h) * math.prod(block if isinstance(block, tuple) else [block or 1])
    axes = len(geometry_of(h).lattice.vectors)
    for orders in itertools.count(orders_within(axes, fewest_sites(h, block) // cell)):
        scheme = Expansion(cell * math.prod(largest_box(axes, orders)), block=block)
        try:
            plan = plan_of(h, scheme)
        except MemoryError:
            return
        yield _Size(scheme, plan)
