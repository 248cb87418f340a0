"""What a step leaves out of its block, which a temperature can excite."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._lattices.patch import Patch
from .._operators.hamiltonian import Hamiltonian, geometry_of, parity_of, waves_of
from .._operators.terms import matrix
from .._runtime.precision import tolerances


class Dropped(NamedTuple):
    energies: Any
    """Of a lone block's other states, above its lowest kept one."""
    reached: dict[str, Any]
    """Whether each observable may lead to those from the kept ones."""


def dropped_by(block: Patch, h: Hamiltonian, kept: Array) -> Dropped:
    (h, kept), keep = lax.stop_gradient((h, kept)), kept.shape[1]
    whole, others = (
        matrix(block, h.terms, parity_of(h)),
        jnp.linalg.qr(kept, mode="complete")[0][:, keep:],
    )
    inside, outside = (jnp.linalg.eigvalsh(x.conj().T @ whole @ x) for x in (kept, others))

    def is_reached(name: str) -> Array:
        terms = h.observables[name]
        own, tolerance = matrix(block, terms, parity_of(h)), tolerances(whole.dtype).resolution
        leaks = jnp.linalg.norm(others.conj().T @ own @ kept) > tolerance * jnp.linalg.norm(own)
        # The block alone does not show what a wave does, or a term between blocks.
        wider = [x.any() for x in terms[len(geometry_of(h).lattice.basis) :]]
        return jnp.stack([leaks | (name in waves_of(h)), *wider]).any()

    return Dropped(outside - inside[0], {name: is_reached(name) for name in h.observables})


def after(earlier: Dropped | None, later: Dropped) -> Dropped | None:
    """Of two steps in a row. The ``earlier`` is None if an old file does not tell."""
    if earlier is None:
        return None
    reached = {name: x | earlier.reached.get(name, False) for name, x in later.reached.items()}
    return Dropped(jnp.append(earlier.energies, later.energies), reached)
