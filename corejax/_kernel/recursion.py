"""The block Lanczos recursion alone, with no further orthogonalization. NumPy's arrays or JAX's.

H Q = Q T holds to round-off even when the basis Q has lost its orthogonality. So the Ritz vectors
that have converged are eigenstates, and a level that comes twice shares its weight.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from .._runtime.checks import hermitian_part
from .sparse import SparseRows, pick

STEPS = 12
"""Of one stretch."""
LOOKS = 3, 4, 6, 9, 13
"""After so many stretches the Ritz pairs are looked at. A gapped band needs some 40 steps."""
WIDEST = 32
"""For more vectors in a block, the recursion is not tried."""
_UNROLLED = 32
"""So many entries of a row are one sweep over the vectors. More would compile slowly."""
_NARROW = 4


class PackedRows(NamedTuple):
    """(sweeps, N, entries) each. With a row's entries side by side, a product is twice as fast."""

    columns: Array
    values: Array


class Walk(NamedTuple):
    block: Array
    """(N, m), with columns that are orthonormal or zero."""
    previous: Array
    beta: Array
    """(m, m): H between the two."""


class Stretch(NamedTuple):
    """Its blocks, and Lanczos's α and β: H within each block, and from each to the next."""

    blocks: Array
    alphas: Array
    betas: Array


def packed(rows: SparseRows) -> PackedRows:
    (count, n), xp = rows.values.shape, rows.values.__array_namespace__()
    sweeps = -(-count // _UNROLLED)

    def pack(x: Any) -> Any:
        x = xp.pad(x, ((0, -count % sweeps), (0, 0))) if count % sweeps else x
        return x.reshape(sweeps, -1, n).swapaxes(1, 2)

    return PackedRows(pack(rows.columns.view(np.uint32)), pack(rows.values))


def step(add_product: Callable[[Any, Any], Any], floor: Any, walk: Walk) -> tuple[Walk, Stretch]:
    """``add_product(x, block)`` is x + H block. A new direction up to ``floor`` is dropped."""
    block, xp = walk.block, walk.block.__array_namespace__()
    image = add_product(_mixed(walk.previous, -walk.beta.conj().T), block)
    alpha = hermitian_part(block.conj().T @ image)
    image -= _mixed(block, alpha)
    axes = xp.linalg.eigh(image.conj().T @ image)[1]
    # The eigenvalues would give small norms to half the digits only.
    image = _mixed(image, axes)
    norms = xp.sqrt(xp.diagonal(image.conj().T @ image).real)
    beta = xp.where(norms > floor, norms, 0)[:, None] * axes.conj().T
    inverse = (norms > floor) / xp.where(norms > floor, norms, 1)
    # NumPy is slow to broadcast along so short an axis.
    new = image * inverse if xp is not np else _mixed(image, np.diag(inverse))
    return Walk(new, block, beta), Stretch(block, alpha, beta)


def advanced(rows: PackedRows, floor: Array, walk: Walk) -> tuple[Walk, Stretch]:
    """By one stretch."""

    def add_product(total: Array, block: Array) -> Array:
        def sweep(total: Array, part: PackedRows) -> tuple[Array, None]:
            for i in range(part.values.shape[1]):
                total += part.values[:, i, None] * pick(block, part.columns[:, i])
            return total, None

        return lax.optimization_barrier(lax.scan(sweep, total, rows)[0])

    return lax.scan(lambda walk, _: step(add_product, floor, walk), walk, length=STEPS)


def ritz_pairs(alphas: Any, betas: Any, started: Any, ceiling: Any) -> tuple[Any, Any]:
    """Of the block-tridiagonal matrix. Directions that were dropped get the ``ceiling``.

    ``started`` marks the columns of the first block that are not zero.
    """
    xp, (steps, m, _) = alphas.__array_namespace__(), alphas.shape
    within, below = (np.eye(steps, k=k, dtype=bool)[:, None, :, None] for k in (0, -1))
    lower = within * alphas.swapaxes(0, 1) / 2 + below * betas.swapaxes(0, 1)
    lower = lower.reshape(steps * m, -1)
    used = xp.append(started, betas[:-1].any(axis=2))
    return xp.linalg.eigh(lower + lower.conj().T + xp.diag(~used * ceiling))


def combined(total: Any, blocks: Any, weights: Any) -> Any:
    """``total`` plus each of the ``blocks`` times its (m, m) matrix."""
    if isinstance(total, np.ndarray):
        return sum(map(_mixed, blocks, weights), total)
    return lax.scan(lambda x, pair: (x + _mixed(*pair), None), total, (blocks, weights))[0]


def _mixed(block: Any, matrix: Any) -> Any:
    """Their product. Written out, a narrow one is fused by XLA with the sweep beside it."""
    if len(matrix) > (1 if isinstance(block, np.ndarray) else _NARROW):
        return block @ matrix
    parts = (block[:, i, None] * row for i, row in enumerate(matrix))
    return functools.reduce(lambda a, b: a + b, parts)
