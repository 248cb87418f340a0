"""From the thermodynamics of a step's model to those of the lattice which it stands for."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._expansion.solution import with_account
from .._operators.hamiltonian import Hamiltonian
from .._operators.terms import spread
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag
from .._solve.of_step import note_on_bars, widened_bar
from .._step.dropped import Dropped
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


def per_original_site(
    step: Renormalization, h: Hamiltonian, result: Thermal, rough: Thermal | None
) -> Thermal:
    """``result`` is of the step's Hamiltonian ``h``, and ``rough`` of its `shorter_model`."""
    assert step._dropped is not None
    notes = [result._account, f"per original site, {step._sites} to a block"]
    notes.append(note_on_bars(rough is not None))
    found = _divided(step._sites, h, step._dropped, step.status, result, rough)
    return with_account(found, "; ".join(filter(None, notes)))


@program(static=1)
def _divided(
    sites: int,
    h: Hamiltonian,
    dropped: Dropped,
    status: Array,
    result: Thermal,
    rough: Thermal | None,
) -> Thermal:
    values, bars, temperatures = curves_of(result), result._bars, result.temperatures
    left_out = _of_dropped_states(h, dropped.energies, lax.stop_gradient(temperatures))
    flat = jax.tree.map(jnp.ravel, (known_parts(values), left_out, temperatures))
    is_warm = ~holds(h, *flat).reshape(temperatures.shape)
    if rough is not None:
        apart = jax.tree.map(lambda a, b: abs(lax.stop_gradient(a - b)), values, curves_of(rough))
        bars = jax.tree.map(widened_bar, bars, apart)
    bars = jax.tree.map(jnp.add, bars, left_out)

    status = first_problem(status, result.status, flag(is_warm, Status.OUT_OF_REACH))
    sums = dataclasses.replace(result._sums, sites=result._sums.sites * sites)
    result = dataclasses.replace(result, status=status, _bars=bars, _sums=sums)
    result = with_curves(result, lambda own: jax.tree.map(lambda x: x / sites, own))
    return without_susceptibilities(h, result, dropped.reached)


def _of_dropped_states(h: Hamiltonian, energies: Array, temperatures: Array) -> Curves:
    """About what they add for each block, as a dilute gas."""
    # Beyond this the Boltzmann factor is zero, and its product with a power must not be NaN.
    exponents = jnp.clip(_LOWERED * energies / temperatures[..., None], 0, 1e4)
    number, first, second = (jnp.sum(exponents**n * jnp.exp(-exponents), -1) for n in range(3))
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
