"""From the solution of a step's model to that of the lattice which it stands for."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.solution import Solution, with_account, with_bars
from .._operators.hamiltonian import Hamiltonian, ends_of, require_one
from .._operators.terms import Terms
from .._runtime.phase import Phase
from .._runtime.programs import program
from .._runtime.status import first_problem, is_traced
from .._step.result import Renormalization
from .checks import is_from_bounds

_OF_CHANGE = 2
"""A step's error is taken as that many times the change that its largest clusters make. In gapped
chains it comes close to the change itself."""


def shorter_model(step: Renormalization) -> Hamiltonian | None:
    """The step's operators without its largest clusters; None if single blocks would remain."""
    require_one(h := step.hamiltonian)
    (ends, _), largest = ends_of(h), max(map(len, h.terms))
    if ends is None or largest <= len(h.terms[0]) ** 2:
        return None

    def shorter(connected: Iterable[Array]) -> Terms:
        return tuple(term * (len(term) < largest) for term in connected)

    # Regrouping has moved parts of each connected term into shorter ones. The ends put them back.
    terms = shorter(term + end for term, end in zip(h.terms, ends.terms, strict=True))
    observables = {name: shorter(own) for name, own in step._connected.items()}
    return lax.stop_gradient(dataclasses.replace(h, terms=terms, observables=observables))


def per_original_site(step: Renormalization, result: Solution, rough: Solution | None) -> Solution:
    """``result`` is of the step's Hamiltonian, and ``rough`` of its `shorter_model`."""
    notes = [result._account, f"per original site, {step._sites} to a block"]
    notes.append(note_on_bars(rough is not None, not is_from_bounds(result)))
    result = result if rough is None else _widened(result, rough)
    sizes, gap, bar = facts = step.diagnostics.term_sizes, result.gap, result.gap_error
    if not is_traced(facts) and (np.diff(sizes)[1:] > 0).any():
        notes.append("its terms grow with the range, so it may not converge")
    elif not is_traced(facts) and gap <= bar:
        notes.append("no gap is resolved, and without one the step's error may exceed the bars")
    return with_account(_divided(step._sites, result, step.status), "; ".join(filter(None, notes)))


def note_on_bars(are_widened: bool, could_be: bool = True) -> str:
    if are_widened:
        return "the bars include the step's error, as its largest clusters show it"
    return "the bars leave out the step's error" + could_be * ", which needs range 3 or more"


def widened_bar(bar: Array, apart: Array) -> Array:
    """Of a number that lies so far ``apart`` from that of the `shorter_model`."""
    return bar + jnp.where(jnp.isnan(apart), jnp.inf, _OF_CHANGE * apart)


@program()
def _widened(result: Solution, rough: Solution) -> Solution:
    return with_bars(lambda bar, _, apart: widened_bar(bar, apart), result, rough)


@program(static=1)
def _divided(sites: int, result: Solution, status: Array) -> Solution:
    def divided(own: Any, *names: str) -> Any:
        parts = {name: jax.tree.map(lambda x: x / sites, getattr(own, name)) for name in names}
        return dataclasses.replace(own, **parts)

    result = divided(result, "energy", "energy_error", "observables", "observable_errors")
    if (sums := result._sums) is not None:
        sums = dataclasses.replace(divided(sums, "energy", "observables"), sites=sums.sites * sites)
    phase = jnp.where(status == 0, result.phase, Phase.UNKNOWN.value)
    status = first_problem(status, result.status)
    return dataclasses.replace(result, _sums=sums, status=status, phase=phase)
