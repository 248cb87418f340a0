"""Rings and boxes that grow while a budget lasts. Their cost is estimated, and never timed."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._expansion.boxes import boxes_up_to, largest_box
from .._expansion.problem import FEWEST_ORDERS, TooFewBoxes, plan_of
from .._expansion.scheme import Expansion
from .._expansion.solution import Solution
from .._expansion.solve import on_boxes
from .._operators.hamiltonian import Hamiltonian, geometry_of, sites_in_cell
from .._operators.terms import Terms
from .._rings.bridge import series_of
from .._rings.scheme import Rings, longest_of, unit_of
from .._runtime.phase import Phase
from .._runtime.progress import doing
from .._runtime.status import Status
from .._step.scheme import Scheme
from .on_rings import on_rings, on_units

_SECONDS_AN_ENTRY = 1.5e-7
"""Of a ring's matrices."""
_TRUSTED = 4
"""Even rings. Fewer can contradict boxes, but say little of the phase."""
_A_STEP = 10
"""Seconds, mostly to compile it."""
_LARGE_CELL = 6
"""From so many states on, a step gains more by longer rings than it loses by its own error."""
_KEEPS, _APART, _HELD = (4, 3, 2), 0.05, 0.98
"""It keeps the most states that end at a clear gap and have that weight in the ground state."""
_DENSE_CLUSTER = 2048
_TO_BEGIN, _A_SHAPE, _AN_AMPLITUDE = 6, 1.0, 1.5e-6
"""Seconds for boxes: to compile a sum; to compile a shape; for an entry of the kept states."""
_RAGGED = 50
"""A band that has met a continuum takes the solver so many times as long."""
_SMALL_BOX = 1000
"""Boxes of fewer states take no time beside their compiling."""
_WORTH_A_STEP = 4
"""The next boxes have at least so many times the states."""


@dataclasses.dataclass
class Budget:
    """In seconds."""

    whole: float
    spent: float = 0

    @property
    def left(self) -> float:
        return self.whole - self.spent

    def spend(self, seconds: float) -> None:
        self.spent += seconds


class GrowingRings:
    def __init__(self, h: Hamiltonian, step: Scheme | None, budget: Budget) -> None:
        self._h, self._step, self._budget, self._unit = h, step, budget, unit_of(h, step)
        self._own = on_units(h, step)
        self._series = series_of(jax.device_get(self._own.problem))
        self._longest = self._unit.fewest
        self._result: Solution | None = None
        budget.spend(0 if step is None else _A_STEP)

    def are_affordable(self) -> bool:
        """Whether the shortest are."""
        window, cells = self._series.chain.window, self._longest
        entries = 2 * self._unit.count(cells) * cells * np.count_nonzero(window) / len(window)
        seconds = float(_SECONDS_AN_ENTRY * entries)
        return seconds <= max(self._budget.left / 2, 1) and self._fits(cells)

    def grown(self, seconds: float, is_enough: Callable[[Solution], bool]) -> Solution:
        """The rings of one more length at a time, for at most so many more seconds."""
        end, series, count = self._budget.spent + seconds, self._series, self._unit.count
        result = self._result or self._solved()
        # A short ring may reach a cutoff with flux that winds round it.
        passing = Status.CUTOFF_TOO_LOW if self._unit.flux else None
        while (result.ok and not is_enough(result)) or int(result.status) == passing:
            # Odd rings differ from even ones, so the one before the last is the better guide.
            step = 2 if series.chain.d == 2 and self._longest % 2 == 0 else 1
            lengths = range(self._longest + 1, self._longest + step + 1)
            work = sum(series.work(n - 2) * count(n) / count(n - 2) for n in lengths)
            if self._budget.spent + _SECONDS_AN_ENTRY * work > end or not self._fits(lengths[-1]):
                break
            self._longest = lengths[-1]
            result = self._solved()
        return result

    def cell_density(self) -> np.ndarray:
        """In the ground state of the longest even ring."""
        ring = self._series[self._longest - self._longest % 2]
        return ring.ground.density(1) / ring.length

    def helpful_step(self) -> Scheme | None:
        """For a cell of many states: keep the few lowest, if those hold the ground state."""
        levels, states = np.linalg.eigh(self._own.problem.terms[0])
        if len(levels) < _LARGE_CELL or self._unit.flux or self._budget.left < 2 * _A_STEP:
            return None
        weights = np.cumsum((states.conj().T @ self.cell_density() @ states).diagonal().real)
        reach = max(len(self._h.terms), 3 if len(levels) ** 3 <= _DENSE_CLUSTER else 2)
        for keep in _KEEPS:
            apart = levels[keep] - levels[keep - 1] > _APART * (levels[keep] - levels[0])
            if apart and weights[keep - 1] >= _HELD:
                return Scheme(1, keep, reach)
        return None

    def may_be_disordered(self) -> bool:
        assert self._result is not None
        few = len(self._series.lengths(self._longest, 2)) < _TRUSTED
        return bool(self._result.phase == Phase.DISORDERED or few)

    def _scheme(self, cells: int) -> Rings:
        return Rings(cells * self._unit.sites, step=self._step)

    def _fits(self, cells: int) -> bool:
        with contextlib.suppress(MemoryError):
            return bool(longest_of(self._h, self._scheme(cells)))
        return False

    def _solved(self) -> Solution:
        series = self._series
        before = sum(map(series.work, series))
        self._result = on_rings(self._h, self._scheme(self._longest), (self._own, series))
        self._budget.spend(_SECONDS_AN_ENTRY * (sum(map(series.work, series)) - before))
        return self._result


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
