"""From the solution of a step's model to that of the lattice which it stands for."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.solution import Solution, with_account
from .._operators.hamiltonian import Hamiltonian
from .._operators.terms import Terms
from .._runtime.phase import Phase
from .._runtime.programs import program
from .._runtime.status import first_problem, is_traced
from .._step.error import (
    CheckedLevels,
    account_of,
    checked_levels,
    status_with,
    step_error,
    widened,
)
from .._step.result import Renormalization


def per_original_site(step: Renormalization, h: Hamiltonian, result: Solution) -> Solution:
    """``result`` is of the step's Hamiltonian ``h``."""
    notes = [account_of(step, result._account)]
    if not is_traced(sizes := step.diagnostics.term_sizes) and (np.diff(sizes)[1:] > 0).any():
        notes.append("its terms grow with the range, so it may not converge")
    found = with_step_error(step._sites, step.status, checked_levels(step), h.observables, result)
    return with_account(found, "; ".join(notes))


@program(static=1)
def with_step_error(
    sites: int,
    status: Array,
    checks: list[CheckedLevels],
    operators: dict[str, Terms],
    result: Solution,
) -> Solution:
    """From a ``result`` per block of that many sites. The ``status`` is the step's."""

    def divided(own: Any, *names: str) -> Any:
        parts = {name: jax.tree.map(lambda x: x / sites, getattr(own, name)) for name in names}
        return dataclasses.replace(own, **parts)

    error, gap = step_error(checks, 0, 0), lax.stop_gradient(result.gap)
    # Near a transition, observables change as much as the small gap does.
    has_gap = gap > result.gap_error
    of_gap = jnp.where(has_gap, error.excitation / gap, 0)
    error = error._replace(share=jnp.clip(of_gap, error.share, 2))
    # Behind a gap the patch has seen the first order of that.
    of_swing = jnp.where(has_gap, error.share**2, error.share)
    added = {
        "energy_error": error.energy,
        "gap_error": error.excitation,
        "observable_errors": {
            n: error.of_observable(n, operators[n], of_swing) for n in result.observables
        },
    }
    bars = {name: widened(getattr(result, name), more) for name, more in added.items()}
    result = dataclasses.replace(result, **bars)
    result = divided(result, "energy", "energy_error", "observables", "observable_errors")
    if (sums := result._sums) is not None:
        sums = dataclasses.replace(divided(sums, "energy", "observables"), sites=sums.sites * sites)
    status = status_with(status, error)
    phase = jnp.where((status == 0) & (of_gap < 1), result.phase, Phase.UNKNOWN.value)
    status = first_problem(status, result.status)
    return dataclasses.replace(result, _sums=sums, status=status, phase=phase)
