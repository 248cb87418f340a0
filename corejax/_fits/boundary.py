"""How a critical coupling moves with the other couplings.

The boundary is a level line: of the gap beside it if the transition is continuous, and else
of the difference between the two phases' energies.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._flow.flow import DEFAULT_MAX_STEPS, run_flow
from .._operators.hamiltonian import Hamiltonian, with_only
from .._step.traced_scheme import Schedule


@jax.custom_jvp
def boundary_shift(
    schedule: Schedule, h: Hamiltonian, along: Hamiltonian, continuous: Array
) -> Array:
    """Zero, with the derivative of the critical coupling. Only that derivative costs flows.

    ``h`` holds the Hamiltonians at two points, and ``along`` their change with the coupling.
    """
    return jnp.zeros((), h.terms[0].real.dtype)


@boundary_shift.defjvp
def _boundary_shift_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    schedule, h, along, continuous = primals
    gradient = _level_gradient(schedule, lax.stop_gradient(h), continuous)

    def change(direction: Hamiltonian) -> Array:
        pairs = zip(gradient.terms, direction.terms, strict=True)
        return jnp.stack([jnp.sum(g * d.reshape(g.shape)).real for g, d in pairs]).sum()

    return boundary_shift(*primals), -change(tangents[1]) / change(along)


@jax.jit
def _level_gradient(schedule: Schedule, h: Hamiltonian, continuous: Array) -> Hamiltonian:
    def level(h: Hamiltonian, side: Array) -> Array:
        r = run_flow(h, schedule, False, DEFAULT_MAX_STEPS)
        return jnp.where(continuous, r.gap, side * r.energy)

    def gradient(point: tuple[Hamiltonian, Array]) -> Hamiltonian:
        h, side = point
        # One gap is enough. The flow spends nothing on NaN.
        spare = continuous & (side > 0)
        found = jax.grad(level)(jax.tree.map(lambda t: jnp.where(spare, jnp.nan, t), h), side)
        return jax.tree.map(lambda t: jnp.where(spare, 0, t), found)

    return lax.map(gradient, (with_only(h), jnp.array([-1, 1])))
