"""The choice of blocks and boxes in a plane or in space."""

import dataclasses

import numpy as np

from .._expansion.solution import Solution
from .._operators.hamiltonian import Hamiltonian, geometry_of
from .._operators.terms import Terms
from .._runtime.phase import Phase
from .._runtime.status import Status
from .goal import Budget, Goal, in_words
from .growing_boxes import growing_boxes


def of_lattice(
    h: Hamiltonian, probes: dict[str, Terms], goal: Goal, budget: Budget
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
            return result, [in_words(result)]
        failed += [] if result is None else [result]
    others = ["blocks of two cells did no better"] * (len(failed) > 1)
    return failed[0], [in_words(failed[0]), *others]
