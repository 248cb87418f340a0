"""The cluster expansion of a quadratic chain, whose clusters are matrices between single modes.

Its *couplings*, (distances, n, n), are the blocks of the first row of that matrix.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.status import Status, first_problem, flag

Contracted = tuple[Array, Array, Array]
"""What is kept, the energy of the modes that are not, and a status."""
_ROWS_A_SHAPE, _MOST_SHAPES = 100, 4


def padded(couplings: Array, distances: int) -> Array:
    """With zeros, up to at least that many distances."""
    more = max(0, distances - len(couplings))
    return jnp.pad(couplings, [(0, more)] + (couplings.ndim - 1) * [(0, 0)])


def on_chain(couplings: Array, sites: int) -> Array:
    """The Hermitian matrix of an open chain."""
    values = padded(couplings, sites)[:sites]
    both = jnp.concatenate([values[:0:-1].conj().mT, values])
    blocks = both[sites - 1 + np.arange(sites) - np.arange(sites)[:, None]]
    return blocks.swapaxes(1, 2).reshape(2 * [sites * couplings.shape[1]])


def connected(contract: Callable[[int], Contracted], reach: int, coupled: Array) -> Contracted:
    """The new couplings, from the matrices that ``contract`` gives for clusters of so many blocks.

    On a chain, the connected terms up to range r add up to cluster r less cluster r - 1.
    """

    def summed(blocks: int) -> Contracted:
        matrix, released, status = contract(blocks)
        n, (left, right) = len(matrix) // blocks, np.triu_indices(blocks)
        parts = matrix.reshape(blocks, n, blocks, n)[left, :, right]
        return jnp.zeros((reach, n, n), matrix.dtype).at[right - left].add(parts), released, status

    new, released, status = summed(reach)
    if reach == 1:
        return new, released, first_problem(flag(coupled, Status.TERMS_DROPPED), status)
    fewer, before, problem = summed(reach - 1)
    return new - fewer, released - before, first_problem(status, problem)


def iterated(
    step: Callable[[Array], Contracted], start: Contracted, block: int, reach: int, steps: int
) -> tuple[Array, Array, Array]:
    """From the couplings, constant and status: the first two after each step, and the last."""
    length = max(reach, len(start[0]))

    def advance(carry: Contracted, _: None) -> tuple[Contracted, tuple[Array, Array]]:
        new, released, problem = step(carry[0])
        constant = block * carry[1] + released
        return (padded(new, length), constant, first_problem(carry[2], problem)), (new, constant)

    (*_, status), history = lax.scan(advance, (padded(start[0], length), *start[1:]), length=steps)
    return *history, status


def nested(energy: Callable[[Array, Array], Array], whole: Array, count: int) -> Array:
    """``energy(matrix, inside)`` for the first 1, 2, ..., ``count`` blocks of the ``whole`` chain.

    To compile few shapes, the matrices are padded with zeros, and ``inside`` marks their own rows.
    """

    def of_blocks(rows: np.ndarray) -> Array:
        def one(own: Array) -> Array:
            inside = jnp.arange(rows[-1]) < own
            return energy(
                jnp.where(inside[:, None] & inside, whole[: rows[-1], : rows[-1]], 0), inside
            )

        return lax.map(one, rows)

    every = len(whole) // count * np.arange(1, count + 1, dtype=np.int32)
    shapes = min(1 + len(whole) // _ROWS_A_SHAPE, _MOST_SHAPES, count)
    return jnp.concatenate([of_blocks(rows) for rows in np.array_split(every, shapes)])
