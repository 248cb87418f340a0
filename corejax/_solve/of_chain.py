"""The choice of a method for a chain.

Short rings tell the phase. If that has one ground state which is near a product, boxes are tried,
since they converge twice as fast and give bands. The rings check them, and grow on if they fail.
"""

from collections.abc import Iterator

import numpy as np

from .._expansion.solution import Solution
from .._operators.hamiltonian import Hamiltonian, flux_of
from .._operators.terms import Terms
from .._runtime.phase import Phase
from .goal import Budget, Goal, in_words
from .growing_boxes import growing_boxes
from .growing_rings import GrowingRings
from .of_lattice import of_lattice

_FIRST_LOOK = 1.5
"""Seconds for the rings that tell the phase. They are spent whatever the tolerance."""
_FOR_BOXES = 0.6
"""Their share of the budget on a chain."""
_PRODUCT = 0.6
"""A cell's likeliest state must have this weight, for boxes to be worth a try."""
_PROMISING = 30.0
"""Boxes on a chain that miss the goal by more have met a continuum, and larger ones are slow."""
_FAR = 3
"""Bars, by which no sound observable is off."""


def of_chain(
    h: Hamiltonian, probes: dict[str, Terms], goal: Goal, budget: Budget
) -> tuple[Solution, list[str]]:
    if not (rings := GrowingRings(h, None, budget)).are_affordable():
        result, notes = of_lattice(h, probes, goal, budget)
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
        return boxes, [
            in_words(boxes),
            f"rings of up to {getattr(result.scheme, 'sites', 0)} sites agree",
        ]
    return result, [in_words(result)]


def _longer(
    h: Hamiltonian, rings: GrowingRings, first: Solution, goal: Goal, budget: Budget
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


def _until_met(results: Iterator[Solution], goal: Goal, rings: Solution) -> Iterator[Solution]:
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
        and not any(_is_off(name, boxes, rings) for name in rings.observables)
    )


def _is_off(name: str, boxes: Solution, rings: Solution) -> bool:
    """A false vacuum may show in an observable alone."""
    bars = boxes.observable_errors[name] + rings.observable_errors[name]
    return bool(abs(boxes.observables[name] - rings.observables[name]) > _FAR * bars)
