"""Reflections and rotations of a lattice, found in the terms as the flow runs.

Nothing is declared, so a coupling that breaks one cannot be dropped: it only makes sectors larger,
and clusters differ that would have been alike.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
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
        images, signs = _moves(self.signs[None], self.parity, np.array([order]))
        return Involution(images[0], signs[0])

    def on(self, mirror: Sequence[int]) -> Involution:
        """The same if it holds, and else the identity."""
        images, signs = self.moving(mirror)
        states = jnp.arange(len(images), dtype=jnp.int32)
        return Involution(jnp.where(self.holds, images, states), jnp.where(self.holds, signs, 1))

    def pulled(self, terms: Terms, action: Action) -> Terms:
        """The terms as they look from the moved lattice."""
        stacks = pulled_each(terms, [action], self.signs[None], self.parity)
        return tuple(term for stack in stacks for term in stack[0])


def plain_mirror(like: Array, parity: Array | None) -> Mirror:
    """Without signs of its own, and not a symmetry. ``like`` is a matrix on one site."""
    return Mirror(jnp.ones(len(like), like.real.dtype), jnp.asarray(False), parity)


def _moves(signs: Array, parity: Array | None, orders: np.ndarray) -> Involution:
    """(moves, N): of the states, from the (moves, d) signs and the (moves, sites) orders."""
    d, sites = signs.shape[1], orders.shape[1]
    signs = jax.vmap(lambda own: product_over_sites(own, sites))(signs)
    if parity is not None:
        signs *= exchange_signs(parity, orders)
    images = over_states(strides(d, sites)[orders][..., None] * np.arange(d))
    return Involution(jnp.asarray(images), signs)


def pulled_each(
    terms: Terms, actions: Sequence[Action], signs: Array, parity: Array | None
) -> list[Array]:
    """`Mirror.pulled` for several actions, each with its ``signs``.

    The terms of each size come as one array, (actions, terms, n, n), which keeps programs short.
    """

    def pulled(matrix: Array, move: Involution) -> Array:
        entries = pick(matrix.ravel(), move.images[:, None] * len(matrix) + move.images)
        return move.signs[:, None] * move.signs * entries

    found, columns = [], (x for x in zip(*actions, strict=True) if x[0][0] < len(terms))
    for _, same in itertools.groupby(columns, lambda column: len(column[0][1])):
        pairs = [pair for row in zip(*same, strict=True) for pair in row]
        numbers, orders = map(np.array, zip(*pairs, strict=True))
        stack = jnp.stack(terms[numbers.min() : numbers.max() + 1])
        moves = _moves(jnp.repeat(signs, len(pairs) // len(actions), axis=0), parity, orders)
        images = jax.vmap(pulled)(pick(stack, numbers - numbers.min()), moves)
        found.append(images.reshape(len(actions), -1, *stack.shape[1:]))
    return found


def pulled_kept(
    kept: Array, kinds: np.ndarray, orders: np.ndarray, signs: Array, parity: Array | None
) -> Array:
    """(maps, blocks, N, keep): the ``kept`` states as they look from each moved lattice.

    Each block lands on one of those ``kinds``, and its sites in those (maps, blocks, sites) orders.
    """
    signs = jnp.repeat(signs, kinds.shape[1], axis=0)
    images, signs = _moves(signs, parity, orders.reshape(kinds.size, -1))
    rows = images + kinds.reshape(-1, 1).astype(np.int32) * kept.shape[1]
    found = signs[..., None] * pick(kept.reshape(-1, kept.shape[2]), rows)
    return found.reshape(*kinds.shape, *kept.shape[1:])


def find_mirror(terms: Terms, action: Action, parity: Array | None, wanted: Array) -> Mirror:
    """The signs with which the element leaves every term, of order one, unchanged."""
    signs, holds, _ = find_mirrors(terms, [action], parity, wanted)
    return Mirror(signs[0], holds[0], parity)


def find_mirrors(
    terms: Terms, actions: Sequence[Action], parity: Array | None, wanted: Array
) -> Mirror:
    """`find_mirror` of each. The signs, and whether they hold, have a first axis over those."""
    terms = lax.stop_gradient(terms)
    d, real = len(terms[0]), terms[0].real.dtype
    candidates = candidate_signs(d).astype(real)
    violation, first = jnp.zeros((len(actions), len(candidates)), real), 0
    for images in pulled_each(terms, actions, jnp.ones((len(actions), d), real), parity):
        signs = candidates[:, digits(d, len(actions[0][first][1]))].prod(axis=2)[:, None]
        own = jnp.stack(terms[first : (first := first + images.shape[1])])
        flipped = jnp.asarray(signs)[..., None] * signs[:, :, None] * images[:, None]
        violation = jnp.maximum(violation, jnp.abs(own - flipped).max(axis=(2, 3, 4)))
    holds = violation <= tolerances(real).symmetry
    return Mirror(pick(candidates, jnp.argmax(holds, axis=1)), wanted & holds.any(axis=1), parity)


def inherited_mirrors(
    mirrors: Mirror, kinds: np.ndarray, orders: np.ndarray, kept: Array, parity: Array | None
) -> Mirror:
    """The elements on the new sites: each kept state brings its own sign, the same in all blocks.

    The arguments are those of `pulled_kept`.
    """
    kept = lax.stop_gradient(kept)
    images = pulled_kept(kept, kinds, orders, mirrors.signs, mirrors.parity)
    signs = jnp.sign(jnp.sum(kept[0].conj() * images[:, 0], axis=1).real)
    misses = jnp.abs(images - signs[:, None, None] * kept).max(axis=(1, 2, 3))
    return Mirror(signs, mirrors.holds & (misses <= tolerances(kept.dtype).input), parity)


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
