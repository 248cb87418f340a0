"""The block Lanczos recursion alone, with no further orthogonalization.

H Q = Q T holds to round-off even when the basis Q has lost its orthogonality. So the Ritz vectors
that have converged are eigenstates, and a level that comes twice shares its weight.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._runtime.checks import hermitian_part
from .sparse import SparseRows, pick

STEPS = 12
"""Of one stretch."""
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
    link: Array
    """(m, m): H between the two."""


class Stretch(NamedTuple):
    """Its blocks, and H within each and from each to the next."""

    blocks: Array
    within: Array
    links: Array


def packed(rows: SparseRows) -> PackedRows:
    count, n = rows.values.shape
    sweeps = -(-count // _UNROLLED)

    def pack(x: Any) -> Array:
        return jnp.pad(x, ((0, -count % sweeps), (0, 0))).reshape(sweeps, -1, n).swapaxes(1, 2)

    return PackedRows(pack(rows.columns.astype(jnp.uint32)), pack(rows.values))


def advanced(rows: PackedRows, walk: Walk, floor: Array) -> tuple[Walk, Stretch]:
    """By one stretch. A new direction with a norm up to ``floor`` is dropped."""

    def step(walk: Walk, _: None) -> tuple[Walk, Stretch]:
        block = walk.block

        def sweep(total: Array, own: PackedRows) -> tuple[Array, None]:
            for i in range(own.values.shape[1]):
                total += own.values[:, i, None] * pick(block, own.columns[:, i])
            return total, None

        image = lax.optimization_barrier(
            lax.scan(sweep, _mixed(walk.previous, -walk.link.conj().T), rows)[0]
        )
        within = hermitian_part(block.conj().T @ image)
        image -= _mixed(block, within)
        axes = jnp.linalg.eigh(image.conj().T @ image, symmetrize_input=False)[1]
        # The eigenvalues would give small norms to half the digits only.
        image = _mixed(image, axes)
        norms = jnp.sqrt(jnp.diagonal(image.conj().T @ image).real)
        link = jnp.where(norms > floor, norms, 0)[:, None] * axes.conj().T
        new = image * jnp.where(norms > floor, 1 / norms, 0)
        return Walk(new, block, link), Stretch(block, within, link)

    return lax.scan(step, walk, length=STEPS)


def combined(total: Array, blocks: Array, weights: Array) -> Array:
    """``total`` plus each of the ``blocks`` times its (m, m) matrix."""
    return lax.scan(lambda x, own: (x + _mixed(*own), None), total, (blocks, weights))[0]


def _mixed(block: Array, matrix: Array) -> Array:
    """Their product. Written out, a narrow one joins the sweep beside it."""
    if len(matrix) > _NARROW:
        return block @ matrix
    return functools.reduce(jnp.add, (block[:, i, None] * row for i, row in enumerate(matrix)))
