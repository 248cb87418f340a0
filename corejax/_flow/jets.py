"""Flows with their forward derivatives, compiled once for all families of one shape.

A family enters only through its jet: the Hamiltonian and its derivatives at one point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._operators.hamiltonian import Hamiltonian
from .._runtime.precision import full_precision, tolerances
from .._step.traced_scheme import Schedule
from .flow import run_flow
from .result import Flow
from .state import History

Jet = tuple[Hamiltonian, ...]
"""H, then dH with a last axis over n couplings, then d²H with two."""


class Numbers(NamedTuple):
    """The parts of a `Flow` that have derivatives."""

    energy: Array
    gap: Array
    observables: dict[str, Array]
    splitting: Array
    history: History | None


def model_jet(model: Callable[[Array], Hamiltonian], couplings: Array, order: int) -> Jet:
    jet = [model(couplings)]
    for _ in range(order):
        model = jax.jacfwd(model)
        jet.append(model(couplings))
    return tuple(jet)


@jax.jit(static_argnums=(1, 2))
@full_precision
def flow_jet(schedule: Schedule, history: bool, max_steps: int, jet: Jet) -> tuple[Any, ...]:
    """The `Flow`, then its derivatives as `Numbers`, to the order of the jet.

    Along a coupling that splits degenerate ground states, the derivatives are NaN.
    """
    if len(jet) == 1:
        return (run_flow(jet[0], schedule, history, max_steps),)

    def near(shift: Array) -> tuple[Numbers, Flow]:
        def taylor(h: Array, first: Array, *second: Array) -> Array:
            return h + (first + sum(s @ shift / 2 for s in second)) @ shift

        r = run_flow(jax.tree.map(taylor, *jet), schedule, history, max_steps)
        return Numbers(r.energy, r.gap, r.observables, r._splitting, r._history), r

    def slopes(shift: Array) -> tuple[Numbers, tuple[Flow, Numbers]]:
        first, result = jax.jacfwd(near, has_aux=True)(shift)
        return first, (result, first)

    sizes = jnp.stack([jnp.abs(term).max(axis=(0, 1)) for term in jet[1].terms]).max(axis=0)
    origin = jnp.zeros_like(sizes)
    if len(jet) == 2:
        _, (result, first) = slopes(origin)
    else:
        second, (result, first) = jax.jacfwd(slopes, has_aux=True)(origin)
    kink = jnp.abs(first.splitting) > tolerances(sizes.dtype).resolution * sizes
    if len(jet) == 2:
        return result, _blanked(first, kink)
    return result, _blanked(first, kink), _blanked(second, kink | kink[:, None])


def detached(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """``function``, cut off from the derivatives of whatever it closes over."""
    converted, captured = jax.closure_convert(lambda *args: function(*args), *example)
    captured = lax.stop_gradient(captured)
    return lambda *args: converted(*args, *captured)


def _blanked(numbers: Numbers, where: Array) -> Numbers:
    blank = jax.tree.map(lambda x: jnp.where(where, jnp.nan, x), numbers)
    return blank._replace(history=numbers.history)
