"""Symmetries, found in the terms as the flow runs, and the sectors they cut a cluster into.

Nothing is declared, so a coupling that breaks a symmetry cannot be dropped: it only sends
its clusters to a slower solver.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.eigensolver import Sectors
from .._kernel.precision import tolerances
from .operators import Patch, Terms, digits, mirrored_states

_ALL_SIGNS_UP_TO = 8
"""For larger sites, only the constant and the alternating signs are tried."""


class Generator(NamedTuple):
    """An involution: a sign for each state of a site, and possibly the mirror."""

    signs: Array
    """(d,)"""
    mirrors: Array
    """Whether the sites are reflected as well."""

    def on(self, mirror: tuple[int, ...]) -> tuple[Array, Array]:
        """The image and the sign of each basis state of ``len(mirror)`` sites."""
        d = len(self.signs)
        images = mirrored_states(d, mirror)
        signs = self.signs[digits(d, len(mirror))].prod(axis=1)
        return jnp.where(self.mirrors, images, np.arange(len(images))), signs


Symmetry = tuple[Generator, ...]
"""Commuting generators. One that the terms lack is replaced by the identity."""


def find_symmetry(terms: Terms) -> Symmetry:
    """The spin flip and the reflection that leave every term, of order one, unchanged."""
    terms = lax.stop_gradient(terms)
    d, real = len(terms[0]), terms[0].real.dtype
    candidates = _candidate_signs(d)
    generators = []
    for mirrors in (False, True):
        violation = jnp.zeros(len(candidates), real)
        for sites, term in enumerate(terms, 1):
            images = mirrored_states(d, _mirror(sites)) if mirrors else np.arange(len(term))
            image = term[np.ix_(images, images)]
            even = (candidates[:, digits(d, sites)].prod(axis=2) > 0).astype(real)
            # Sums of squares alone, so that no large parts cancel.
            rows = np.stack([even, 1 - even])
            violation += jnp.sum((rows @ jnp.abs(term - image) ** 2) * rows, axis=(0, 2))
            violation += jnp.sum((rows @ jnp.abs(term + image) ** 2) * rows[::-1], axis=(0, 2))
        holds = violation <= tolerances(real).symmetry ** 2
        signs = jnp.asarray(candidates, real)[jnp.argmax(holds)]
        generators.append(_or_identity(holds.any(), Generator(signs, jnp.asarray(mirrors))))
    return tuple(generators)


def inherited_symmetry(symmetry: Symmetry, block: Patch, kept: Array) -> Symmetry:
    """The symmetry of the new sites: each kept state brings its own eigenvalue."""
    kept = lax.stop_gradient(kept)
    generators = []
    for generator in symmetry:
        images, signs = generator.on(block.mirror)
        image = signs[:, None] * kept[images]
        values = jnp.sign(jnp.sum(kept.conj() * image, axis=0).real)
        holds = jnp.abs(image - values * kept).max() <= tolerances(kept.dtype).input
        generators.append(_or_identity(holds, Generator(values, generator.mirrors)))
    return tuple(generators)


def symmetrized(symmetry: Symmetry, terms: Terms) -> Terms:
    """Remove the round-off that breaks a symmetry, which a flow would amplify.

    Derivatives pass untouched, since they may break it for good reason.
    """
    result = []
    for sites, term in enumerate(terms, 1):
        fixed = clean = lax.stop_gradient(term)
        for generator in symmetry:
            images, signs = generator.on(_mirror(sites))
            clean = (clean + jnp.outer(signs, signs) * clean[images][:, images]) / 2
        result.append(clean + (term - fixed))
    return tuple(result)


def sectors_of(symmetry: Symmetry, patch: Patch) -> Sectors:
    """Project the first state of each orbit on each character of the group."""
    real = symmetry[0].signs.dtype
    states = jnp.arange(len(symmetry[0].signs) ** patch.sites, dtype=jnp.int32)
    images, signs = states[None], jnp.ones((1, len(states)), real)
    characters: np.ndarray = np.ones((1, 1))
    for generator in symmetry:
        image, sign = generator.on(patch.mirror)
        signs = jnp.concatenate([signs, signs * sign[images]])
        images = jnp.concatenate([images, image[images].astype(states.dtype)])
        characters = np.kron([[1, 1], [1, -1]], characters)
    first = images.min(axis=0)
    projection = characters.astype(real) @ jnp.where(images == first, signs, 0) / len(images)
    norm = projection[:, first]
    leads = (first == states) & (norm > 0)
    slot = jnp.maximum(jnp.cumsum(leads, axis=1, dtype=jnp.int32) - 1, 0)[:, first]
    amplitude = projection / jnp.sqrt(jnp.where(norm > 0, norm, 1))
    sizes = leads.sum(axis=1)
    order = jnp.argsort(-sizes)
    return Sectors(sizes[order], slot[order], amplitude[order], leads[order])


def sector_capacities(dimension: int, patch: Patch) -> Sequence[int]:
    """The largest sector to expect with a balanced flip and the mirror, and with one of them."""
    images = mirrored_states(dimension, patch.mirror)
    lower = np.arange(len(images)) <= images
    odd = digits(dimension, patch.sites).sum(axis=1) % 2 == 1
    return int(max((lower & odd).sum(), (lower & ~odd).sum())), int(lower.sum())


def _mirror(sites: int) -> tuple[int, ...]:
    return tuple(reversed(range(sites)))


def _or_identity(holds: Array, generator: Generator) -> Generator:
    return Generator(jnp.where(holds, generator.signs, 1), holds & generator.mirrors)


def _candidate_signs(d: int) -> np.ndarray:
    """(candidates, d), the most balanced first: those make the smallest sectors."""
    if d > _ALL_SIGNS_UP_TO:
        return np.array([(-1) ** np.arange(d), np.ones(d, int)])
    signs = 1 - 2 * digits(2, d)[: 2 ** (d - 1)]
    return signs[np.argsort(np.abs(signs.sum(axis=1)), kind="stable")]
