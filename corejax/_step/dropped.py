"""What a step leaves out of its block, which a temperature can excite."""

import functools
from collections.abc import Sequence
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


def dropped_by(blocks: Sequence[Patch], h: Hamiltonian, kept: Array) -> Dropped:
    """By those blocks of a tile together."""
    h, kept = lax.stop_gradient((h, kept))
    every = (_of_block(block, h, own) for block, own in zip(blocks, kept, strict=True))
    return functools.reduce(_joined, every)


def _of_block(block: Patch, h: Hamiltonian, kept: Array) -> Dropped:
    whole, inside = matrix(block, h.terms, parity_of(h)), kept @ kept.conj().T
    outside = jnp.eye(len(whole), dtype=whole.dtype) - inside
    # The kept states are lifted above all others.
    lifted = outside @ whole @ outside + 2 * jnp.abs(whole).sum(axis=1).max() * inside
    energies = jnp.linalg.eigvalsh(lifted)[: len(whole) - kept.shape[1]]
    lowest = jnp.sum(kept.conj() * (whole @ kept), axis=0).real.min()

    def is_reached(name: str) -> Array:
        terms = h.observables[name]
        own, tolerance = matrix(block, terms, parity_of(h)), tolerances(whole.dtype).resolution
        leaks = jnp.linalg.norm(outside @ own @ kept) > tolerance * jnp.linalg.norm(own)
        # The block alone does not show what a wave does, or a term between blocks.
        wider = [x.any() for x in terms[len(geometry_of(h).lattice.basis) :]]
        return jnp.stack([leaks | (name in waves_of(h)), *wider]).any()

    return Dropped(energies - lowest, {name: is_reached(name) for name in h.observables})


def after(earlier: Dropped | None, later: Dropped) -> Dropped | None:
    """Of two steps in a row. The ``earlier`` is None if an old file does not tell."""
    return None if earlier is None else _joined(earlier, later)


def _joined(earlier: Dropped, later: Dropped) -> Dropped:
    reached = {name: x | earlier.reached.get(name, False) for name, x in later.reached.items()}
    return Dropped(jnp.append(earlier.energies, later.energies), reached)
