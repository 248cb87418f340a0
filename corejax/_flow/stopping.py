"""The reasons for a flow to stop, each beside its tolerance.

``error`` is that of reading H as a classical Hamiltonian: its largest off-diagonal entry, relative
to the gap.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._operators.terms import largest_entry, spread
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import Status
from .._step.observables import Observable
from .._step.step import Step
from .state import State

SETTLING_STEPS = 3
"""In fewer steps, a perturbation has not yet flowed to where the fixed point can read it."""
_CLASSICAL = 4e-5
"""An error that is first order in the gap alone, and far below that of the truncation."""


def is_classical(state: State, error: Array) -> Array:
    """H is diagonal in a product basis, and can be solved."""
    exactly = error <= tolerances(error.dtype).resolution
    return exactly | ((error <= _CLASSICAL) & (state.steps >= SETTLING_STEPS))


def has_geometric_tail(state: State, steady: Array) -> Array:
    """The remaining steps would change the gap by a series that `gap_tail` can sum."""
    return steady & (state.steps >= SETTLING_STEPS)


def couplings_have_vanished(state: State) -> Array:
    """They have fallen below the resolution, so no gap is left to find."""
    return _largest_coupling(state) <= state.resolution


def energy_has_converged(state: State, margin: float = 1) -> Array:
    """What is left of H is below the resolution per original site."""
    return _largest_coupling(state) * state.weight <= margin * state.resolution


_FLAT_BAND = 1e-2
"""The largest error of a reading that may replace a step with a cut level or a weak overlap."""
_NEARLY_CLASSICAL = 1e-3
"""The same, for a step that merely has no derivative."""


def step_is_worse_than_reading(step: Step, error: Array) -> Array:
    """Close to a fixed point, bands collapse and a step may have to choose among equal states."""
    return error <= jnp.select([_is_arbitrary(step), ~step.smooth], [_FLAT_BAND, _NEARLY_CLASSICAL])


def step_is_sound(step: Step) -> Array:
    return step.smooth & ~_is_arbitrary(step)


_WELL_CONVERGED = 1e-3
"""A slow drift must have had time to show, so the energy goes this far below the resolution."""


def is_stationary(old: State, new: State, error: Array) -> Array:
    """H is far from classical, and every term has kept its norm, which no basis affects."""
    if [t.shape for t in old.h.terms] != [t.shape for t in new.h.terms]:
        return jnp.asarray(False)
    before, after = (
        jnp.stack([jnp.linalg.norm(term) for term in lax.stop_gradient(state.h.terms)])
        for state in (old, new)
    )
    change = jnp.abs(before - after * (new.scale / old.scale)).max()
    unchanged = change <= tolerances(error.dtype).resolution * before.max()
    return unchanged & (error > _FLAT_BAND) & energy_has_converged(old, _WELL_CONVERGED)


_SHRINKING = 0.9
"""An observable that loses less of its size in a step is not on its way to a constant."""


@program(derivative=False)
def observables_are_constant(observables: list[Observable], resolutions: list[Array]) -> Array:
    pairs = zip(observables, resolutions, strict=True)
    return jnp.array([~(spread(own.terms) > least) for own, least in pairs], bool).all()


@program(derivative=False)
def observables_have_stalled(
    old: list[Observable], new: list[Observable], resolutions: list[Array]
) -> Array:
    """The step has brought none of them closer to a constant."""
    closer = [
        (spread(before.terms) > least) & (spread(after.terms) < _SHRINKING * spread(before.terms))
        for before, after, least in zip(old, new, resolutions, strict=True)
    ]
    return ~jnp.array(closer, bool).any()


def _largest_coupling(state: State) -> Array:
    return state.scale * largest_entry(lax.stop_gradient(state.h.terms))


def _is_arbitrary(step: Step) -> Array:
    return ~jnp.isin(step.status, jnp.array([0, Status.TERMS_DROPPED, Status.CUTOFF_TOO_LOW]))
