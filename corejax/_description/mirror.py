"""The reflection of a lattice, found in the terms as the flow runs.

Nothing is declared, so a coupling that breaks it cannot be dropped: it only makes the sectors
of its clusters larger.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.precision import tolerances
from .._kernel.sectors import Involution
from .._kernel.sparse import pick
from .operators import Patch, Terms, digits, mirrored_states

_ALL_SIGNS_UP_TO = 8
"""For larger sites, only the constant and the alternating signs are tried."""


class Mirror(NamedTuple):
    """The reflection, with a sign for each state of a site; the identity if it does not hold."""

    signs: Array
    """(d,)"""
    holds: Array

    def on(self, mirror: tuple[int, ...]) -> Involution:
        """Its action on ``len(mirror)`` sites."""
        d = len(self.signs)
        images = mirrored_states(d, mirror)
        signs = pick(self.signs, digits(d, len(mirror))).prod(axis=1)
        return Involution(
            jnp.where(self.holds, images, np.arange(len(images), dtype=np.int32)),
            jnp.where(self.holds, signs, 1),
        )


def find_mirror(terms: Terms, wanted: Array) -> Mirror:
    """The reflection that leaves every term, of order one, unchanged."""
    terms = lax.stop_gradient(terms)
    d, real = len(terms[0]), terms[0].real.dtype
    candidates = candidate_signs(d)
    violation = jnp.zeros(len(candidates), real)
    for sites, term in enumerate(terms, 1):
        images = mirrored_states(d, _reversed(sites))
        image = pick(term.ravel(), images[:, None] * len(term) + images)
        signs = candidates[:, digits(d, sites)].prod(axis=2).astype(real)
        flipped = jnp.asarray(signs)[:, :, None] * signs[:, None] * image
        violation = jnp.maximum(violation, jnp.abs(term - flipped).max(axis=(1, 2)))
    holds = violation <= tolerances(real).symmetry
    return Mirror(pick(candidates.astype(real), jnp.argmax(holds)), wanted & holds.any())


def inherited_mirror(mirror: Mirror, block: Patch, kept: Array) -> Mirror:
    """The reflection of the new sites: each kept state brings its own parity."""
    kept = lax.stop_gradient(kept)
    images, signs = mirror.on(block.mirror)
    image = signs[:, None] * pick(kept, images)
    parities = jnp.sign(jnp.sum(kept.conj() * image, axis=0).real)
    holds = jnp.abs(image - parities * kept).max() <= tolerances(kept.dtype).input
    return Mirror(parities, mirror.holds & holds)


def mirrored_mean(mirror: Mirror, terms: Terms) -> Terms:
    """The mean of each term and its image."""
    result = []
    for sites, term in enumerate(terms, 1):
        images, signs = mirror.on(_reversed(sites))
        image = pick(term.ravel(), images[:, None] * len(term) + images)
        result.append((term + signs[:, None] * signs * image) / 2)
    return tuple(result)


def sector_capacities(dimension: int, patch: Patch) -> tuple[int, ...]:
    """Sector sizes to expect, falling: with no symmetry, the mirror, a spin flip too, and more."""
    images = mirrored_states(dimension, patch.mirror)
    states = np.arange(len(images))
    odd = digits(dimension, patch.sites).sum(axis=1) % 2 == 1
    even_half, odd_half = (
        int(max((half & odd).sum(), (half & ~odd).sum()))
        for half in (states <= images, states < images)
    )
    sizes = len(states), int((states <= images).sum()), even_half, odd_half, even_half // 2
    return tuple(sorted(set(sizes) - {0}, reverse=True))


def _reversed(sites: int) -> tuple[int, ...]:
    return tuple(reversed(range(sites)))


def candidate_signs(d: int) -> np.ndarray:
    """(candidates, d)"""
    if d > _ALL_SIGNS_UP_TO:
        return np.array([np.ones(d, int), (-1) ** np.arange(d)])
    return 1 - 2 * digits(2, d)[: 2 ** (d - 1)]
