"""The chain: its k-th term acts on k neighbouring sites."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .clusters import Cluster
from .operators import Patch, Terms


def open_chain(sites: int, longest: int) -> Patch:
    """An open chain, with every copy of each term of up to ``longest`` sites."""
    placements = tuple(
        tuple(range(first, first + k) for first in range(sites - k + 1))
        for k in range(1, longest + 1)
    )
    return Patch(sites, placements, tuple(reversed(range(sites))))


def ring(sites: int, longest: int) -> Patch:
    """A closed chain. No term may be longer than it."""
    placements = tuple(
        tuple(tuple((first + i) % sites for i in range(k)) for first in range(sites))
        for k in range(1, longest + 1)
    )
    return Patch(sites, placements, tuple(reversed(range(sites))))


def chain_clusters(block: int, reach: int, longest: int) -> tuple[Cluster, ...]:
    return tuple(
        Cluster(open_chain(block * blocks, longest), open_chain(blocks, blocks - 1))
        for blocks in range(1, reach + 1)
    )


def within_blocks(patch: Patch, block: int) -> Patch:
    """The patch without the terms between its blocks."""
    placements = tuple(
        tuple(copy for copy in where if len({site // block for site in copy}) == 1)
        for where in patch.placements
    )
    return Patch(patch.sites, placements, patch.mirror)


def blocks_touched(length: int, block: int) -> int:
    """The most blocks that a term of ``length`` sites can touch."""
    return 1 + -(-(length - 1) // block)


def regroup(terms: Terms, share: Array | int = 1, phase: Array | None = None) -> Terms:
    """Move every part that is the identity on an end site into the next shorter term.

    The operator on the infinite chain is unchanged, and its terms become unique. A ``share`` of 0
    moves nothing. ``phase`` is the factor between the copies of a term on neighbouring sites.
    """
    d = len(terms[0])
    one = np.eye(d, dtype=terms[0].dtype)
    result = list(terms)
    for k in range(len(terms) - 1, 0, -1):
        term, n = result[k], d**k
        left = jnp.sum(term.reshape(n, d, n, d) * one[:, None], axis=(1, 3)) * share / d
        term = term - jnp.kron(left, one)
        right = jnp.sum(term.reshape(d, n, d, n) * one[:, None, :, None], axis=(0, 2)) * share / d
        result[k] = term - jnp.kron(one, right)
        result[k - 1] = result[k - 1] + left + (right if phase is None else right / phase)
    return tuple(result)


def padded(terms: Terms, length: int) -> Terms:
    """The same operator, with zero terms up to ``length`` sites."""
    d = len(terms[0])
    zeros = (jnp.zeros((d**k, d**k), terms[0].dtype) for k in range(len(terms) + 1, length + 1))
    return *terms, *zeros
