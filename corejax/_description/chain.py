"""The chain: its k-th term acts on k neighbouring sites."""

import jax.numpy as jnp

from .clusters import Cluster
from .operators import Patch, Terms


def open_chain(sites: int, longest: int) -> Patch:
    """An open chain, with every copy of each term of up to ``longest`` sites."""
    placements = tuple(
        tuple(tuple(range(first, first + k)) for first in range(sites - k + 1))
        for k in range(1, longest + 1)
    )
    return Patch(sites, placements, tuple(reversed(range(sites))))


def chain_clusters(block: int, reach: int, longest: int) -> tuple[Cluster, ...]:
    return tuple(
        Cluster(open_chain(block * blocks, longest), open_chain(blocks, blocks - 1))
        for blocks in range(1, reach + 1)
    )


def blocks_touched(length: int, block: int) -> int:
    """The most blocks that a term of ``length`` sites can touch."""
    return 1 + -(-(length - 1) // block)


def regroup(terms: Terms) -> Terms:
    """Move every part that is the identity on an end site into the next shorter term.

    The operator on the infinite chain is unchanged, and its terms become unique.
    """
    d = len(terms[0])
    one = jnp.eye(d, dtype=terms[0].dtype)
    result = list(terms)
    for k in range(len(terms) - 1, 0, -1):
        term, n = result[k], d**k
        left = jnp.trace(term.reshape(n, d, n, d), axis1=1, axis2=3) / d
        term = term - jnp.kron(left, one)
        right = jnp.trace(term.reshape(d, n, d, n), axis1=0, axis2=2) / d
        result[k] = term - jnp.kron(one, right)
        result[k - 1] = result[k - 1] + left + right
    return tuple(result)


def padded(terms: Terms, length: int) -> Terms:
    """The same operator, with zero terms up to ``length`` sites."""
    d = len(terms[0])
    zeros = (jnp.zeros((d**k, d**k), terms[0].dtype) for k in range(len(terms) + 1, length + 1))
    return *terms, *zeros
