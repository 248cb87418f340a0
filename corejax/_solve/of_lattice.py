"""The choice of blocks and clusters in a plane or in space, and on a chain that no rings fit."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._expansion.reference import period_in
from .._expansion.solution import Solution
from .._operators.hamiltonian import Hamiltonian, geometry_of
from .._operators.terms import Terms
from .._runtime.phase import Phase
from .._runtime.status import Status
from .cross_checks import CrossChecks
from .goal import Budget, Goal, in_words
from .growing_boxes import growing_boxes, smallest_boxes
from .of_clusters import checked_by_series, of_clusters

_TORI = ((30, 2**16, 3), (0, 2**12, 0.3))
"""From what budget on, the states of the largest torus, and the seconds that the tori take."""
_WIDER = 1.2
"""A bar that grows by more with the boxes is explained."""


def of_lattice(
    h: Hamiltonian, probes: dict[str, Terms], goal: Goal, budget: Budget
) -> tuple[Solution, list[str]]:
    torus, seconds = next(own[1:] for own in _TORI if budget.left >= own[0])
    budget.spend(seconds)
    if (connected := of_clusters(h, probes, goal, budget)) is None:
        result, notes = _on_boxes(h, probes, goal, budget, torus)
        result, more = checked_by_series(h, result, goal, budget)
        return result, notes + more
    if (objection := CrossChecks.of(h, connected[0].scheme).objection(connected[0], torus)) is None:
        return connected
    result, notes = _on_boxes(h, probes, goal, budget, torus)
    return result, [*notes, f"connected clusters were set aside, as {objection}"]


def _on_boxes(
    h: Hamiltonian, probes: dict[str, Terms], goal: Goal, budget: Budget, torus: int
) -> tuple[Solution, list[str]]:
    """If a cell has no good reference, a pair of cells along one of the axes may have one."""
    tried = list(_until_settled(growing_boxes(h, probes, None, budget, required=True), goal))
    if not tried:
        scheme, why = smallest_boxes(h)
        bounded, bounds = CrossChecks.of(h).solution(h, scheme, Status.OUT_OF_REACH, torus)
        return bounded, [why, bounds]

    notes, axes, is_paired = list[str](), len(geometry_of(h).lattice.vectors), False
    for pair in (1 + np.eye(axes, dtype=int)).tolist():
        if tried[-1].status != Status.POOR_REFERENCE:
            break
        block = tuple(pair) if axes > 1 else 2
        paired = list(_until_settled(growing_boxes(h, probes, block, budget), goal))
        if paired and paired[-1].ok:
            tried, notes, is_paired = paired, [], True
        elif paired:
            notes = ["blocks of two cells did no better"]
    result: Any = tried[-1]
    notes = [in_words(result), *notes, *_wider_bars(tried)]
    # The blocks have broken a symmetry, which the model may or may not do.
    if is_paired and result.phase == Phase.DISORDERED:
        result = dataclasses.replace(result, phase=0 * result.phase)

    # With its cell the scheme finds this order under jit too.
    cell = period_in(*map(np.asarray, (result._sums.bands.cell, result._sums.bands.pitch)))
    if result.ok and cell.size > 2:
        result = dataclasses.replace(
            result, scheme=dataclasses.replace(result.scheme, cell=cell.vectors)
        )

    checks = CrossChecks.of(h, result.scheme, probes)
    objection = checks.objection(result, torus) if result.ok else None
    if objection or result.status == Status.WRONG_GROUND_STATE:
        notes = [f"boxes of up to {result.scheme.sites} sites gave {result.energy:.7g}", *notes[1:]]
        result, bounds = checks.solution(h, result.scheme, Status.WRONG_GROUND_STATE, torus)
        notes += filter(None, [objection, checks.best_product_state(), bounds])
    return result, notes


def _until_settled(results: Iterator[Solution], goal: Goal) -> Iterator[Solution]:
    """Until the goal is met, or larger boxes could not lift a flag."""
    for result in results:
        yield result
        overruled = result.status in (Status.WRONG_GROUND_STATE, Status.NOT_DETERMINED)
        if result.status == Status.POOR_REFERENCE or (overruled and not _may_have_a_gap(result)):
            return
        if result.ok and goal.missed_by(result) <= 1:
            return


def _may_have_a_gap(result: Solution) -> bool:
    """Product states overrule a symmetric reference only for as long as its gap is unresolved."""
    first, second = np.asarray(result.reference)[:2]
    open_so_far = (np.asarray(result.partial_sums.gap) > 0).all()
    return bool(
        np.allclose(first, second)
        and not result.wavevector.any()
        and open_so_far
        and result.gap <= result.gap_error
    )


def _wider_bars(tried: list[Any]) -> Iterator[str]:
    *earlier, last = tried
    for name in ("energy", "gap") if last.ok else ():
        bars = {own.scheme.sites: float(getattr(own, f"{name}_error")) for own in earlier if own.ok}
        sites = min(bars, key=bars.__getitem__, default=0)
        if sites and getattr(last, f"{name}_error") > _WIDER * bars[sites]:
            yield (
                f"the bar of the {name} is wider than the {bars[sites]:.2g} of {sites} sites, "
                "since the larger boxes show that its sums settle more slowly than it seemed"
            )
