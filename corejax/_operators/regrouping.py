"""Other ways to cut one operator into terms."""

import collections
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.lattice import Geometry
from .._lattices.points import shape_of
from .terms import Terms, exchange_signs
from .waves import Wave


def regroup(
    geometry: Geometry,
    terms: Terms,
    parity: Array | None = None,
    share: Array | int = 1,
    wave: Wave | None = None,
) -> Terms:
    """Move every part that is the identity on a site into the term without that site.

    A site that holds a shape together stays. The operator on the infinite lattice is unchanged.
    A ``share`` of 0 moves nothing. ``wave`` is the phase between the copies of a term.
    """
    shapes, result = geometry.first(len(terms)), list(terms)
    for number in reversed(range(len(shapes))):
        shape = shapes[number]
        rests = {i: shape[:i] + shape[i + 1 :] for i in range(len(shape)) if len(shape) > 1}
        loose = [i for i, rest in rests.items() if shape_of(rest) in shapes]
        result[number], parts = _split(result[number], len(shape), loose, parity, share)
        for i, part in parts.items():
            phase = 1 if wave is None else wave.phase(-np.array(rests[i][0][:-1]), part)
            result[shapes.index(shape_of(rests[i]))] += phase * part
    return tuple(result)


def padded(geometry: Geometry, terms: Terms, size: int) -> Terms:
    """The same operator, with zero terms on the shapes of up to ``size`` sites."""
    d = len(terms[0])
    missing = geometry.shapes(size)[len(terms) :]
    zeros: Any = (np.zeros(2 * [d ** len(shape)], terms[0].dtype) for shape in missing)
    return *terms, *zeros


def _split(
    term: Array, sites: int, loose: list[int], parity: Array | None, share: Array | int
) -> tuple[Array, dict[int, Array]]:
    """What stays, and what goes without each loose site.

    It is the mean over all orders of taking the sites off, so that no direction is preferred.
    """
    d = round(len(term) ** (1 / sites))
    left, parts = {frozenset[int](): term}, collections.defaultdict[int, Array](lambda: 0)  # type: ignore[arg-type, return-value]
    for count in range(len(loose)):
        weight = 1 / (len(loose) * math.comb(len(loose) - 1, count))
        for gone in map(frozenset, itertools.combinations(loose, count)):
            for i in sorted(set(loose) - gone):
                part, whole = identity_on(left[gone], d, sites, i, parity)
                parts[i] += weight * share * part
                if gone | {i} not in left:
                    left[gone | {i}] = left[gone] - share * whole
    return left[frozenset(loose)], dict(parts)


def identity_on(
    term: Array, d: int, sites: int, i: int, parity: Array | None, density: Array | None = None
) -> tuple[Array, Array]:
    """The part of a term that is the identity on site i: without that site, and with it.

    That part is the mean over the site's states, or in its ``density`` matrix.
    """
    before, after = d**i, d ** (sites - i - 1)
    signs: Array | int = 1
    if parity is not None and 0 < i < sites - 1:
        to_the_end = (*range(i), sites - 1, *range(i, sites - 1))
        (row,) = exchange_signs(parity, [to_the_end])
        signs = row[:, None] * row
    one = np.eye(d, dtype=term.dtype)[:, None, None, :, None]
    weights = one if density is None else density.T[:, None, None, :, None]
    part = jnp.sum((signs * term).reshape(2 * (before, d, after)) * weights, (1, 4), keepdims=True)
    part = part / d if density is None else part
    return part.reshape(2 * [before * after]), signs * (part * one).reshape(term.shape)
