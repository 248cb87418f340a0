"""How a critical coupling moves with the other couplings.

The boundary is a level line: of the gap beside it if the transition is continuous, and else
of the difference between the two phases' energies.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._flow.flow import DEFAULT_MAX_STEPS
from .._flow.loop import run_flow
from .._operators.hamiltonian import Hamiltonian, with_only
from .._runtime.programs import driver, program
from .._step.traced_scheme import Schedule


# `with_rule` would compile the flows of this rule whole. It has no second derivative to protect.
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


@driver()
def _level_gradient(schedule: Schedule, h: Hamiltonian, continuous: Array) -> Hamiltonian:
    def level(h: Hamiltonian, side: Array) -> Array:
        r = run_flow(False, DEFAULT_MAX_STEPS, h, schedule)
        return jnp.where(continuous, r.gap, side * r.energy)

    def gradient(h: Hamiltonian, side: Any) -> Hamiltonian:
        # One gap is enough. The flow spends nothing on NaN.
        spare = continuous & (side > 0)
        found = jax.grad(level)(_filled(h, spare, np.nan), side)
        return _filled(found, spare, 0.0)

    return jax.vmap(gradient)(with_only(h), np.array([-1, 1]))


@program()
def _filled(h: Hamiltonian, where: Array, value: float) -> Hamiltonian:
    return jax.tree.map(lambda term: jnp.where(where, value, term).astype(term.dtype), h)
