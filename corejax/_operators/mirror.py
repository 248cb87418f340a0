"""Reflections and rotations of a lattice, found in the terms as the flow runs.

Nothing is declared, so a coupling that breaks one cannot be dropped: it only makes sectors larger,
and clusters differ that would have been alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.sectors import Involution
from .._kernel.sparse import pick
from .._lattices.patch import Patch
from .._lattices.point_group import Action
from .._runtime.precision import tolerances
from .terms import (
    Terms,
    digits,
    exchange_signs,
    moved_states,
    over_states,
    product_over_sites,
    strides,
)

_ALL_SIGNS_UP_TO = 8
"""For larger sites, only the constant and the alternating signs are tried."""


class Mirror(NamedTuple):
    """How a point-group element acts on states, and whether it is a symmetry."""

    signs: Array
    """(d,): one for each state of a site."""
    holds: Array
    parity: Array | None
    """Of the states of a fermion site, whose exchange gives signs too."""

    def moving(self, order: Sequence[int]) -> Involution:
        """Its action when site i lands on ``order[i]``."""
        d = len(self.signs)
        signs = product_over_sites(self.signs, len(order))
        if self.parity is not None:
            signs *= exchange_signs(self.parity, [order])[0]
        images = over_states(np.outer(strides(d, len(order))[list(order)], np.arange(d)))
        return Involution(jnp.asarray(images), signs)

    def on(self, mirror: Sequence[int]) -> Involution:
        """The same if it holds, and else the identity."""
        images, signs = self.moving(mirror)
        states = jnp.arange(len(images), dtype=jnp.int32)
        return Involution(jnp.where(self.holds, images, states), jnp.where(self.holds, signs, 1))

    def pulled(self, terms: Terms, action: Action) -> Terms:
        """The terms as they look from the moved lattice."""
        moves = ((terms[image], self.moving(order)) for image, order in action[: len(terms)])
        return tuple(pulled_matrix(term, move) for term, move in moves)


def plain_mirror(like: Array, parity: Array | None) -> Mirror:
    """Without signs of its own, and not a symmetry. ``like`` is a matrix on one site."""
    return Mirror(jnp.ones(len(like), like.real.dtype), jnp.asarray(False), parity)


def pulled_states(states: Array, move: Involution) -> Array:
    return move.signs[:, None] * pick(states, move.images)


def pulled_matrix(matrix: Array, move: Involution) -> Array:
    entries = pick(matrix.ravel(), move.images[:, None] * len(matrix) + move.images)
    return move.signs[:, None] * move.signs * entries


def find_mirror(terms: Terms, action: Action, parity: Array | None, wanted: Array) -> Mirror:
    """The signs with which the element leaves every term, of order one, unchanged."""
    terms = lax.stop_gradient(terms)
    d, real = len(terms[0]), terms[0].real.dtype
    candidates = candidate_signs(d).astype(real)
    violation = jnp.zeros(len(candidates), real)
    images = plain_mirror(terms[0], parity).pulled(terms, action)
    for term, image, (_, order) in zip(terms, images, action, strict=False):
        signs = candidates[:, digits(d, len(order))].prod(axis=2)
        flipped = jnp.asarray(signs)[:, :, None] * signs[:, None] * image
        violation = jnp.maximum(violation, jnp.abs(term - flipped).max(axis=(1, 2)))
    holds = violation <= tolerances(real).symmetry
    return Mirror(pick(candidates, jnp.argmax(holds)), wanted & holds.any(), parity)


def inherited_mirror(
    mirror: Mirror, order: Sequence[int], kept: Array, parity: Array | None
) -> Mirror:
    """The element on the new sites: each kept state brings its own sign."""
    kept = lax.stop_gradient(kept)
    image = pulled_states(kept, mirror.moving(order))
    signs = jnp.sign(jnp.sum(kept.conj() * image, axis=0).real)
    holds = jnp.abs(image - signs * kept).max() <= tolerances(kept.dtype).input
    return Mirror(signs, mirror.holds & holds, parity)


def sector_capacities(dimension: int, patch: Patch) -> tuple[int, ...]:
    """Sector sizes to expect, falling: with no symmetry, the mirror, a spin flip too, and more."""
    images = moved_states(dimension, patch.mirror)
    states = np.arange(len(images))
    odd = digits(dimension, patch.sites).sum(axis=1) % 2 == 1
    even_half, odd_half = (
        int(max((half & odd).sum(), (half & ~odd).sum()))
        for half in (states <= images, states < images)
    )
    sizes = len(states), int((states <= images).sum()), even_half, odd_half, even_half // 2
    return tuple(sorted(set(sizes) - {0}, reverse=True))


def candidate_signs(d: int) -> np.ndarray:
    """(candidates, d)"""
    if d > _ALL_SIGNS_UP_TO:
        return np.array([np.ones(d, int), (-1) ** np.arange(d)])
    return 1 - 2 * digits(2, d)[: 2 ** (d - 1)]
