"""The choice of a method and of its sizes, from the model's own spectra."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .._expansion.solution import Solution, with_account, with_bars
from .._kernel.derivatives import distrust
from .._operators.flux import physical_part
from .._operators.hamiltonian import Hamiltonian, flux_of, geometry_of, input_status
from .._operators.terms import Terms, spread
from .._rings.scheme import Rings
from .._runtime.checks import raise_if_bad_input
from .._runtime.programs import is_staged
from .._runtime.status import is_traced
from .._runtime.values import on_values
from .checks import explained, is_from_bounds, within_bounds
from .goal import Budget, Goal
from .of_chain import of_chain
from .of_lattice import of_lattice

DEFAULT_BUDGET = 60
_DEFAULT_TOLERANCE = 1e-6


def chosen_solution(
    h: Hamiltonian,
    probes: dict[str, Terms],
    tolerance: float | None,
    seconds: float,
    again: Callable[[Any], Solution],
) -> Solution:
    """For a derivative, the chosen scheme is run ``again``."""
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
    (known,) = found
    if is_from_bounds(known):
        result = dataclasses.replace(known, energy=distrust(known.energy, h.terms, True))
    else:
        result = again(known.scheme)
    result = with_bars(lambda _, checked, __: checked, result, known)
    return dataclasses.replace(result, status=known.status, phase=known.phase)


_UNTRACEABLE = (
    "Inside {}, solve cannot choose its scheme. Call scheme = solve(h).scheme at a typical "
    "coupling outside, and pass that."
)


def _chosen(
    h: Hamiltonian, probes: dict[str, Terms], tolerance: float | None, seconds: float
) -> Solution:
    raise_if_bad_input(input_status(h), "hamiltonian")
    size = float(spread(physical_part(flux_of(h), h.terms))) or 1
    goal, budget = Goal(tolerance or _DEFAULT_TOLERANCE * size, size), Budget(seconds)
    if geometry_of(h).is_chain:
        result, notes = of_chain(h, probes, goal, budget)
        if isinstance(result.scheme, Rings):
            result = explained(h, within_bounds(h, result))
            notes += [result._account] if result._account else []
    else:
        result, notes = of_lattice(h, probes, goal, budget)
    if result.ok and goal.missed_by(result) > 1:
        notes.append("the budget was spent before the tolerance was met")
    if result.ok and 0 < result.gap <= result.gap_error:
        result = dataclasses.replace(
            result, gap=0 * result.gap, gap_error=result.gap + result.gap_error
        )
    return with_account(result, "; ".join(notes))
