"""Flows with their forward derivatives, compiled once for all families of one shape.

A family enters only through its jet: the Hamiltonian and its derivatives at one point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._operators.hamiltonian import Hamiltonian
from .._operators.terms import Terms
from .._runtime.precision import tolerances
from .._runtime.programs import driver, program
from .._step.traced_scheme import Schedule
from .loop import run_flow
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
    return jet_of(lambda x: (model(x), None), couplings, order)[0]


@driver(static=2)
def flow_jet(history: bool, max_steps: int, schedule: Schedule, jet: Jet) -> tuple[Any, ...]:
    """The `Flow`, then its derivatives as `Numbers`, to the order of the jet.

    Along a coupling that splits degenerate ground states, the derivatives are NaN.
    """
    if len(jet) == 1:
        return (run_flow(history, max_steps, jet[0], schedule),)

    def numbers(h: Hamiltonian) -> tuple[Numbers, Flow]:
        r = run_flow(history, max_steps, h, schedule)
        return Numbers(r.energy, r.gap, r.observables, r._splitting, r._history), r

    result, derivatives = along_jet(numbers, jet)
    return result, *_without_kinks(jet[1].terms, derivatives)


def along_jet(
    function: Callable[[Hamiltonian], tuple[Any, Any]], jet: Jet
) -> tuple[Any, list[Any]]:
    """The second result of ``function``, and the derivatives of its first."""
    if len(jet) == 1:
        return function(jet[0])[1], []
    like = jet[1].terms[0]
    origin = np.zeros(like.shape[-1], np.finfo(like.dtype).dtype)
    (_, *derivatives), result = jet_of(lambda x: function(_taylor(jet, x)), origin, len(jet) - 1)
    return result, derivatives


def detached(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """``function``, cut off from the derivatives of whatever it closes over."""
    converted, captured = jax.closure_convert(lambda *args: function(*args), *example)
    captured = lax.stop_gradient(captured)
    return lambda *args: converted(*args, *captured)


def jet_of(
    function: Callable[[Array], tuple[Any, Any]], point: Any, order: int
) -> tuple[tuple[Any, ...], Any]:
    """The first result and its derivatives, from one evaluation; and the second result."""
    if not order:
        value, extra = function(point)
        return (value,), extra

    def along(direction: Any) -> tuple[Any, Any, Any]:
        lower = functools.partial(jet_of, function, order=order - 1)
        jet, slopes, extra = jax.jvp(lower, (point,), (direction,), has_aux=True)
        return jet, slopes[-1], extra

    directions = np.eye(len(point), dtype=point.dtype)
    if len(point) == 1:
        jet, slopes, extra = along(directions[0])
    else:
        jet, slopes, extra = jax.vmap(along, out_axes=(None, 0, None))(directions)
    return (*jet, _axis_last(len(point) > 1, slopes)), extra


@program(static=1)
def _axis_last(batched: bool, tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x if batched else x[None], 0, -1), tree)


@program()
def _taylor(jet: Jet, shift: Array) -> Hamiltonian:
    def series(h: Array, first: Array, *second: Array) -> Array:
        return h + (first + sum(s @ shift / 2 for s in second)) @ shift

    return jax.tree.map(series, *jet)


@program()
def _without_kinks(slopes: Terms, derivatives: list[Numbers]) -> list[Numbers]:
    sizes = jnp.stack([jnp.abs(term).max(axis=(0, 1)) for term in slopes]).max(axis=0)
    kink = jnp.abs(derivatives[0].splitting) > tolerances(sizes.dtype).resolution * sizes
    return [
        jax.tree.map(lambda x, w=where: jnp.where(w, jnp.nan, x), own)._replace(history=own.history)
        for own, where in zip(derivatives, (kink, kink | kink[:, None]), strict=False)
    ]
