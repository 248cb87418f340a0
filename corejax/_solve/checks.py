"""A solution held against the bounds on its energy, which are cheap and run with every scheme.

Boxes apply them on their own blocks, in their verdict.
"""

import dataclasses
from typing import Any

from .._connected.spans import plain
from .._evidence.bounds import Evidence, evidence_against
from .._expansion.scheme import Expansion
from .._expansion.solution import Solution, with_account
from .._operators.hamiltonian import Hamiltonian, geometry_of, parity_of, sites_in_cell
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag, is_traced
from .cross_checks import CrossChecks


def within_bounds(h: Hamiltonian, result: Solution) -> Solution:
    """The result, flagged if its energy lies outside the bounds, or says too little."""
    shapes = geometry_of(h).first(len(h.terms))
    evidence = evidence_against(shapes, h.terms, parity_of(h), result.energy, sites_in_cell(h))
    own = result.energy, result.energy_error, result.status, result.phase
    status, phase = _bounded(sites_in_cell(h), evidence, *own)
    return dataclasses.replace(result, status=status, phase=phase)


@program(static=1, derivative=False)
def _bounded(
    sites: int, evidence: Evidence, energy: Any, error: Any, status: Any, phase: Any
) -> tuple[Any, Any]:
    status = first_problem(
        status,
        flag(evidence.rules_out(sites * energy, sites * error), Status.WRONG_GROUND_STATE),
        flag(evidence.is_vague(sites * energy, sites * error), Status.NOT_CONVERGED),
    )
    return status, phase * (status == 0)


def explained(h: Hamiltonian, result: Solution) -> Solution:
    """If it has the wrong ground state, its message names the best product state."""
    if is_traced((h, result)) or result.status != Status.WRONG_GROUND_STATE:
        return result
    return with_account(result, CrossChecks.of(plain(h), result.scheme).best_product_state())


def is_from_bounds(result: Solution) -> bool:
    """Whether its numbers are those of `CrossChecks.solution`, and not of its scheme."""
    return isinstance(result.scheme, Expansion) and result._sums is None
