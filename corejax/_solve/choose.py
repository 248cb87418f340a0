"""The choice of a method and of its sizes, from the model's own spectra.

On a chain, short rings tell the phase. If that has one ground state which is near a product, boxes
are tried, since they converge twice as fast and give bands. The rings check them, and grow on if
they fail. Other lattices have boxes alone.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._expansion.scheme import Expansion
from .._expansion.solution import Solution, with_account
from .._expansion.solve import on_boxes
from .._operators.flux import physical_part
from .._operators.hamiltonian import Hamiltonian, flux_of, geometry_of, input_status
from .._operators.terms import Terms, spread
from .._rings.scheme import Rings
from .._runtime.checks import raise_if_bad_input
from .._runtime.phase import Phase
from .._runtime.programs import is_staged
from .._runtime.status import Status, is_traced
from .._runtime.values import on_values
from .growth import Budget, GrowingRings, growing_boxes
from .on_rings import on_rings

DEFAULT_BUDGET = 60
_DEFAULT_TOLERANCE = 1e-6
_FIRST_LOOK = 1.5
"""Seconds for the rings that tell the phase. They are spent whatever the tolerance."""
_FOR_BOXES = 0.6
"""Their share of the budget on a chain."""
_PRODUCT = 0.6
"""A cell's likeliest state must have this weight, for boxes to be worth a try."""
_PROMISING = 30.0
"""Boxes on a chain that miss the goal by more have met a continuum, and larger ones are slow."""


class _Goal(NamedTuple):
    energy: float
    size: float
    """Of the couplings."""

    def missed_by(self, result: Solution) -> float:
        """As a factor. A gap converges as the root of the energy, and a bound on one far slower."""
        power = 1 / 4 if result.gap <= result.gap_error else 1 / 2
        gap = result.gap_error / (self.size * (self.energy / self.size) ** power)
        return float(np.nan_to_num(np.max([result.energy_error / self.energy, gap]), nan=np.inf))


def chosen_solution(
    h: Hamiltonian, probes: dict[str, Terms], tolerance: float | None, seconds: float
) -> Solution:
    if not is_traced((h, probes)):
        return _chosen(h, probes, tolerance, seconds)
    found: list[Solution] = []

    def choose(h: Hamiltonian) -> None:
        if found:
            raise TypeError(_UNTRACEABLE.format("vmap"))
        found.append(_chosen(h, {}, tolerance, seconds))

    if is_staged():
        raise TypeError(_UNTRACEABLE.format("jit"))
    on_values(choose, h)
    scheme = found[0].scheme
    return on_rings(h, scheme) if isinstance(scheme, Rings) else on_boxes(h, scheme, probes)


_UNTRACEABLE = (
    "Inside {}, solve cannot choose its scheme. Call scheme = solve(h).scheme at a typical "
    "coupling outside, and pass that."
)


def _chosen(
    h: Hamiltonian, probes: dict[str, Terms], tolerance: float | None, seconds: float
) -> Solution:
    raise_if_bad_input(input_status(h), "hamiltonian")
    size = float(spread(physical_part(flux_of(h), h.terms))) or 1
    goal, budget = _Goal(tolerance or _DEFAULT_TOLERANCE * size, size), Budget(seconds)
    if geometry_of(h).is_chain:
        result, notes = _of_chain(h, probes, goal, budget)
    else:
        result, notes = _of_lattice(h, probes, goal, budget)
    if result.ok and goal.missed_by(result) > 1:
        notes.append("the budget was spent before the tolerance was met")
    if result.ok and 0 < result.gap <= result.gap_error:
        result = dataclasses.replace(
            result, gap=0 * result.gap, gap_error=result.gap + result.gap_error
        )
    return with_account(result, "; ".join(notes))


def _of_chain(
    h: Hamiltonian, probes: dict[str, Terms], goal: _Goal, budget: Budget
) -> tuple[Solution, list[str]]:
    if not (rings := GrowingRings(h, None, budget)).are_affordable():
        result, notes = _of_lattice(h, probes, goal, budget)
        return result, [*notes, "no rings fit to check them"]
    first = rings.grown(min(_FIRST_LOOK, budget.left), lambda _: False)
    boxes = None
    product = first.ok and np.linalg.eigvalsh(rings.cell_density())[-1] >= _PRODUCT
    # Boxes would hold every product state, where rings hold those that obey Gauss's law.
    if product and not flux_of(h) and rings.may_be_disordered():
        share = Budget(_FOR_BOXES * budget.left)
        tried = list(_until_met(growing_boxes(h, probes, None, share), goal, first))
        budget.spend(share.spent)
        boxes = min(tried, key=goal.missed_by, default=None)
    result = first
    if boxes is None or goal.missed_by(boxes) > 1:
        result = _longer(h, rings, first, goal, budget)
    best = boxes is not None and goal.missed_by(boxes) <= max(1, goal.missed_by(result))
    if boxes is not None and best and _is_confirmed(boxes, result):
        return boxes, [_in_words(boxes), f"rings of up to {result.scheme.sites} sites agree"]
    return result, [_in_words(result)]


def _longer(
    h: Hamiltonian, rings: GrowingRings, first: Solution, goal: _Goal, budget: Budget
) -> Solution:
    """Exact rings, or those after a step if that leaves the smaller bars."""

    def is_met(result: Solution) -> bool:
        return goal.missed_by(result) <= 1

    step = rings.helpful_step() if first.ok else None
    exact = rings.grown(budget.left / (3 if step else 1), is_met)
    if step is None or is_met(exact):
        return exact
    if not (stepped := GrowingRings(h, step, budget)).are_affordable():
        return exact
    rough = stepped.grown(budget.left, is_met)
    sharper = rough.ok and _agree(rough, exact) and rough.gap_error < exact.gap_error
    return rough if sharper else exact


def _agree(first: Solution, second: Solution) -> bool:
    return bool(
        abs(first.energy - second.energy) <= first.energy_error + second.energy_error
        and abs(first.gap - second.gap) <= first.gap_error + second.gap_error
    )


def _until_met(results: Iterator[Solution], goal: _Goal, rings: Solution) -> Iterator[Solution]:
    """Those that the rings confirm, for as long as larger boxes promise to meet the goal."""
    limit = _PROMISING
    for result in results:
        if not _is_confirmed(result, rings):
            return
        yield result
        if not 1 < (missed := goal.missed_by(result)) < limit:
            return
        limit = missed / 3


def _is_confirmed(boxes: Solution, rings: Solution) -> bool:
    """Unlike rings, bands lack any bound state, and a reference may be a false vacuum."""
    return bool(
        boxes.ok
        and boxes.phase == Phase.DISORDERED
        and rings.phase not in (Phase.ORDERED, Phase.DIMERIZED)
        and _agree(boxes, rings)
    )


def _of_lattice(
    h: Hamiltonian, probes: dict[str, Terms], goal: _Goal, budget: Budget
) -> tuple[Solution, list[str]]:
    """If a cell has no good reference, a pair of cells along one of the axes may have one."""
    axes = len(geometry_of(h).lattice.vectors)
    pairs = [tuple(row) if axes > 1 else 2 for row in (1 + np.eye(axes, dtype=int)).tolist()]
    failed: list[Solution] = []
    for block in (None, *pairs):
        result = None
        for result in growing_boxes(h, probes, block, budget, required=not failed):
            if result.status == Status.POOR_REFERENCE or goal.missed_by(result) <= 1:
                break
        if result is not None and result.status != Status.POOR_REFERENCE:
            # The blocks have broken a symmetry, which the model may or may not do.
            if block is not None and result.phase == Phase.DISORDERED:
                result = dataclasses.replace(result, phase=0 * result.phase)
            return result, [_in_words(result)]
        failed += [] if result is None else [result]
    others = ["blocks of two cells did no better"] * (len(failed) > 1)
    return failed[0], [_in_words(failed[0]), *others]


def _in_words(result: Solution) -> str:
    scheme = result.scheme
    if not isinstance(scheme, Expansion):
        step = f", after a step that keeps {scheme.step.keep} states a cell" if scheme.step else ""
        return f"from rings of up to {scheme.sites} sites{step}"
    block = "cell" if scheme.block is None else f"block of {scheme.block} cells"
    bands = int(jax.device_get(result._sums and result._sums.bands.used))
    return (
        f"from boxes of up to {scheme.sites} sites, with one state and "
        f"{bands} excitation{'s' * (bands != 1)} kept for each {block}"
    )
