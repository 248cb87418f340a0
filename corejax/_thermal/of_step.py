"""From the thermodynamics of a step's model to those of the lattice which it stands for."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._expansion.solution import with_account
from .._operators.hamiltonian import Hamiltonian, geometry_of
from .._operators.terms import spread
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag
from .._step.dropped import Dropped
from .._step.error import (
    CheckedLevels,
    StepError,
    account_of,
    checked_levels,
    status_with,
    step_error,
    widened,
)
from .._step.result import Renormalization
from .result import Curves, Thermal, curves_of, with_curves
from .verdict import holds, known_parts, without_susceptibilities

_LOWERED = 0.5
"""The couplings between blocks spread a dropped level into a band. That is taken to reach down to
this share of its energy."""


def require_dropped(step: Renormalization) -> None:
    if step._dropped is None:
        raise ValueError(
            "This step comes from a file that does not record the states it dropped. Repeat it; or "
            "pass its .hamiltonian, whose numbers are per block and hold only far below those."
        )


def per_original_site(step: Renormalization, h: Hamiltonian, result: Thermal) -> Thermal:
    """``result`` is of the step's Hamiltonian ``h``."""
    assert step._dropped is not None
    found = _divided(step._sites, h, step._dropped, step.status, checked_levels(step), result)
    return with_account(found, account_of(step, result._account))


@program(static=1)
def _divided(
    sites: int,
    h: Hamiltonian,
    dropped: Dropped,
    status: Array,
    checks: list[CheckedLevels],
    result: Thermal,
) -> Thermal:
    values, temperatures = lax.stop_gradient((known_parts(curves_of(result)), result.temperatures))
    error = step_error(checks, temperatures, values.entropy)
    of_dropped = _of_dropped_states(h, dropped.energies, temperatures)
    added = jax.tree.map(jnp.add, of_dropped, _of_error(h, error, values, temperatures))
    flat = jax.tree.map(jnp.ravel, (values, added, temperatures))
    is_vague = ~holds(h, *flat).reshape(temperatures.shape)

    status = status_with(status, error)
    status = first_problem(status, result.status, flag(is_vague, Status.OUT_OF_REACH))
    sums = dataclasses.replace(result._sums, sites=result._sums.sites * sites)
    result = dataclasses.replace(
        result, status=status, _bars=widened(result._bars, added), _sums=sums
    )
    result = with_curves(result, lambda own: jax.tree.map(lambda x: x / sites, own))
    return without_susceptibilities(h, result, dropped.reached)


def _of_error(h: Hamiltonian, error: StepError, values: Curves, temperatures: Array) -> Curves:
    """Excitations that are off by a share of their energy act like that change of temperature."""
    _, _, entropy, heat, _, susceptibilities = jax.tree.map(jnp.abs, values)
    # d ln S / d ln T, which stands for the steepness of the other curves too.
    steep = error.share * (1 + heat / jnp.maximum(entropy, jnp.finfo(entropy.dtype).tiny ** 0.5))
    return Curves(
        error.energy + 0 * temperatures,
        error.energy + error.share * temperatures * heat,
        error.share * heat,
        steep * heat,
        {n: error.of_observable(n, terms, error.share**2) for n, terms in h.observables.items()},
        {name: steep * own for name, own in susceptibilities.items()},
    )


def _of_dropped_states(h: Hamiltonian, energies: Array, temperatures: Array) -> Curves:
    """About what they add for each block, as a dilute gas."""
    # Beyond this the Boltzmann factor is zero, and its product with a power must not be NaN.
    exponents = jnp.clip(_LOWERED * energies / temperatures[..., None], 0, 1e4)
    weights = jnp.exp(-exponents) / len(geometry_of(h).lattice.basis)
    number, first, second = (jnp.sum(exponents**n * weights, -1) for n in range(3))
    # The kept states do not show how large an observable is on the others.
    sizes = {name: 2 * jnp.maximum(spread(x), 1) for name, x in h.observables.items()}
    return Curves(
        temperatures * number,
        temperatures * first,
        number + first,
        second,
        {name: size * number for name, size in sizes.items()},
        {name: size**2 * number / temperatures for name, size in sizes.items()},
    )
