"""How a critical coupling moves with the other couplings.

The boundary is a level line: of the gap beside it if the transition is continuous, and else
of the difference between the two phases' energies.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._description.hamiltonian import Hamiltonian
from .._renormalization.flow import DEFAULT_MAX_STEPS, run_flow
from .._renormalization.scheme import Scheme


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def boundary_shift(scheme: Scheme, h: Hamiltonian, along: Hamiltonian, continuous: Array) -> Array:
    """Zero, with the derivative of the critical coupling. Only that derivative costs flows.

    ``h`` holds the Hamiltonians at two points, and ``along`` their change with the coupling.
    """
    return jnp.zeros((), h.terms[0].real.dtype)


@boundary_shift.defjvp
def _boundary_shift_jvp(scheme: Scheme, primals: Any, tangents: Any) -> tuple[Array, Array]:
    h, along, continuous = primals
    gradient = _level_gradient(scheme, lax.stop_gradient(h), continuous)

    def change(direction: Hamiltonian) -> Array:
        pairs = zip(gradient.terms, direction.terms, strict=True)
        return jnp.stack([jnp.sum(g * d.reshape(g.shape)).real for g, d in pairs]).sum()

    return boundary_shift(scheme, *primals), -change(tangents[0]) / change(along)


@jax.jit(static_argnums=0)
def _level_gradient(scheme: Scheme, h: Hamiltonian, continuous: Array) -> Hamiltonian:
    def level(h: Hamiltonian) -> Array:
        r = jax.vmap(lambda one: run_flow(one, scheme, False, DEFAULT_MAX_STEPS))(h)
        return jnp.where(continuous, r.gap[0], r.energy[1] - r.energy[0])

    return jax.grad(level)(Hamiltonian(h.terms, {}))
