"""Bloch's degenerate perturbation theory for H₀ + V, with P the projector on some states of H₀.

The wave operator Ω takes those to the exact states that they turn into, with P Ω = P. Each order
takes one product with V:

    Ωₖ H₀ - H₀ Ωₖ = V Ωₖ₋₁ - Σₗ Ωₖ₋ₗ Hₗ,    Hₖ = P V Ωₖ₋₁.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.precision import tolerances


class Resolvent(NamedTuple):
    solve: Callable[[Array], Array]
    """For X outside P, from X H₀ - H₀ X. It leaves out the resonant part."""
    resonant: Callable[[Array], Array]
    """The part that has no solution, since it joins two states of one energy."""


def resolvent_between(energies: Array, own: Array, outside: Any) -> Resolvent:
    """For a diagonal H₀, of order one, that has its ``own`` energies in P.

    ``outside``, (states, own), marks the pairs that count.
    """
    distance = own - energies[:, None]
    resonant = outside & (jnp.abs(distance) <= tolerances(energies.dtype).resolution)
    factors = (outside & ~resonant) / jnp.where(outside & ~resonant, distance, 1)
    return Resolvent(lambda x: factors * x, lambda x: resonant * x)


def bloch_series(
    orders: int,
    start: Array,
    couple: Callable[[Array], Array],
    project: Callable[[Array], Array],
    resolvent: Resolvent,
) -> tuple[Array, Array, Array]:
    """Ω, (states, orders, own); P V Ω, (orders, own, own); and whether each order is resonant.

    ``start`` has the states of P as columns. ``couple`` applies V, and ``project`` their adjoint.
    """
    tolerance = tolerances(start.dtype).resolution

    def advance(carry: tuple[Array, Array], k: Any) -> tuple[tuple[Array, Array], Array]:
        omega, h = carry
        image = couple(omega[:, k - 1])
        h = h.at[k].set(project(image))
        # The orders that are still to come are zeros, and so drop out.
        image -= jnp.tensordot(omega, h[(k - np.arange(orders, dtype=np.int32)) % orders], 2)
        fixed = lax.stop_gradient(image)
        size = jnp.maximum(jnp.abs(fixed).max(), tolerance)
        is_resonant = jnp.abs(resolvent.resonant(fixed)).max() > tolerance * size
        return (omega.at[:, k].set(resolvent.solve(image)), h), is_resonant

    omega = jnp.zeros((len(start), orders, start.shape[1]), start.dtype).at[:, 0].set(start)
    h = jnp.zeros((orders, *2 * start.shape[1:]), start.dtype)
    (omega, h), resonant = lax.scan(advance, (omega, h), np.arange(1, orders, dtype=np.int32))
    return omega, h, jnp.append(False, resonant)
