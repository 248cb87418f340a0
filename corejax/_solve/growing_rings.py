"""Rings that grow while a budget lasts. Their cost is estimated, and never timed."""

import contextlib
import functools
from collections.abc import Callable

import jax
import numpy as np

from .._expansion.solution import Solution
from .._operators.hamiltonian import Hamiltonian
from .._rings.bridge import series_of
from .._rings.chain import window_of
from .._rings.ring import Series
from .._rings.scheme import Rings, longest_of, unit_of
from .._rings.verdict import Kind
from .._runtime.phase import Phase
from .._runtime.precision import tolerances
from .._runtime.status import Status
from .._step.scheme import Scheme
from .goal import Budget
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


class GrowingRings:
    def __init__(self, h: Hamiltonian, step: Scheme | None, budget: Budget) -> None:
        self._h, self._step, self._budget, self._unit = h, step, budget, unit_of(h, step)
        self._own = on_units(h, step)
        self._longest = self._unit.fewest
        self._result: Solution | None = None
        self._is_stuck = False
        """Whether the levels of the next ring did not converge."""
        budget.spend(0 if step is None else _A_STEP)

    @functools.cached_property
    def _series(self) -> Series:
        """For a large cell, even the search for its charges is slow, so it waits for its use."""
        return series_of(jax.device_get(self._own.problem))

    def are_affordable(self) -> bool:
        """Whether the shortest are."""
        window, cells = window_of(jax.device_get(self._own.problem.terms)), self._longest
        in_a_row = np.sum(np.abs(window) > tolerances(window.dtype).input) / len(window)
        entries = 2 * self._unit.count(cells) * cells * in_a_row
        seconds = float(_SECONDS_AN_ENTRY * entries)
        return seconds <= max(self._budget.left / 2, 1) and _fits(self._h, self._scheme(cells))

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
            too_long = self._budget.spent + _SECONDS_AN_ENTRY * work > end
            if too_long or self._is_stuck or not _fits(self._h, self._scheme(lengths[-1])):
                break
            before, self._longest = self._longest, lengths[-1]
            if (longer := self._solved()).status == Status.SOLVER_FAILED:
                self._longest, self._result, self._is_stuck = before, result, True
                break
            result = longer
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
                unit = unit_of(self._h, step := Scheme(1, keep, reach))
                return step if _fits(self._h, Rings(unit.fewest * unit.sites, step=step)) else None
        return None

    def may_be_disordered(self) -> bool:
        assert self._result is not None
        few = len(self._series.lengths(self._longest, 2)) < _TRUSTED
        # Boxes would expand round either of two nearly degenerate states, and miss their kinks.
        ordered = int(self._result._no_gap) in (Kind.PINNED, Kind.UNDECIDED)
        return bool(self._result.phase == Phase.DISORDERED or few) and not ordered

    def _scheme(self, cells: int) -> Rings:
        return Rings(cells * self._unit.sites, step=self._step)

    def _solved(self) -> Solution:
        series = self._series
        before = sum(map(series.work, series))
        self._result = on_rings(self._h, self._scheme(self._longest), (self._own, series))
        self._budget.spend(_SECONDS_AN_ENTRY * (sum(map(series.work, series)) - before))
        return self._result


def _fits(h: Hamiltonian, scheme: Rings) -> bool:
    with contextlib.suppress(MemoryError):
        return bool(longest_of(h, scheme))
    return False
