"""Declared symmetries: checked against the terms, and carried from the sites to the blocks."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.lattice import Geometry
from .._runtime.checks import as_matrix, require_square
from .._runtime.precision import real_dtype, tolerances
from .._runtime.status import is_traced
from .assembly import matrices_of
from .cells import Cell, cell_of
from .expression import Operator
from .terms import Terms, digits, moved_states


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Symmetry:
    """A symmetry that acts alike on every cell. Build it with `u1`, `cyclic` or `reflection`.

    Each takes a matrix on one cell, or an `Operator` on cell 0.

    Attributes:
        matrix: the charge or the unitary, on one cell.
        order: the n of Z_n; 0 for U(1).
        reflects: whether the chain is reflected as well.
    """

    matrix: Any
    order: int = dataclasses.field(metadata={"static": True})
    reflects: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def u1(cls, charge: Any) -> "Symmetry":
        """The sum of ``charge`` is conserved. It is diagonal, in whole or half numbers."""
        return cls(charge, 0)

    @classmethod
    def cyclic(cls, unitary: Any, order: int) -> "Symmetry":
        """The product of ``unitary``, whose power ``order`` is 1. A spin flip has order 2."""
        if not isinstance(order, int | np.integer) or order < 2:
            raise ValueError(f"order must be a whole number of 2 or more, not {order!r}.")
        return cls(unitary, int(order))

    @classmethod
    def reflection(cls, unitary: Any = None) -> "Symmetry":
        """The order of the cells is reversed, and ``unitary``, whose square is 1, acts on each."""
        return cls(unitary, 2, True)


def resolved(symmetry: Any, name: str, geometry: Geometry, cell: Cell) -> Symmetry:
    """``symmetry`` with a valid matrix."""
    if not isinstance(symmetry, Symmetry):
        raise TypeError(f"{name} must be a Symmetry, as in Symmetry.u1(spin.Sz(0)).")
    if symmetry.reflects and not geometry.is_chain:
        raise ValueError(f"{name}: only a chain's reflection can be declared. A plane's are found.")
    d, matrix = math.prod(kind.size for kind in cell), symmetry.matrix
    if isinstance(matrix, Operator):
        matrix, *longer = matrices_of(matrix, geometry, cell_of(matrix._products, geometry, cell))
        if matrix is None or any(term is not None for term in longer):
            raise ValueError(
                f"{name} must act on one cell, or on site 0 of a plane; all act alike."
            )
    matrix = as_matrix(np.eye(d) if matrix is None else matrix, name)
    require_square(matrix, name, d, ": it acts on one cell")
    if not is_traced(matrix):
        close = functools.partial(np.allclose, rtol=0, atol=tolerances(real_dtype()).input)
        if not symmetry.order and not close(
            matrix, np.diag(np.round(2 * matrix.diagonal().real) / 2)
        ):
            raise ValueError(
                f"{name}: a charge must be diagonal, in whole or half numbers. Rescale it, or "
                "write the model in its eigenbasis."
            )
        power = np.linalg.matrix_power(matrix, symmetry.order)
        if symmetry.order and not close([power, matrix @ matrix.conj().T], np.eye(d)):
            raise ValueError(
                f"{name} must be unitary, and its power {symmetry.order} the identity. If that "
                "power is a phase, divide it out."
            )
    return dataclasses.replace(
        symmetry, matrix=jnp.asarray(matrix, complex if jnp.iscomplexobj(matrix) else float)
    )


def on_sites(symmetry: Symmetry, sites: int) -> Array:
    """Its matrix on an open chain."""
    matrix = lax.stop_gradient(symmetry.matrix)
    if not symmetry.order:
        return jnp.diag(jnp.diagonal(matrix).real[digits(len(matrix), sites)].sum(axis=1))
    whole = functools.reduce(jnp.kron, [matrix] * sites)
    mirror = tuple(reversed(range(sites)))
    return whole[moved_states(len(matrix), mirror)] if symmetry.reflects else whole


def invariant_part(symmetry: Symmetry, terms: Terms) -> Terms:
    result = []
    for term in terms:
        action = on_sites(symmetry, round(math.log(len(term), max(len(terms[0]), 2))) or 1)
        if not symmetry.order:
            result.append(jnp.where(jnp.diagonal(action)[:, None] == jnp.diagonal(action), term, 0))
            continue
        images = [term]
        for _ in range(1, symmetry.order):
            images.append(action @ images[-1] @ action.conj().T)
        mean = functools.reduce(jnp.add, images) / symmetry.order
        result.append(mean if jnp.iscomplexobj(term) else mean.real)
    return tuple(result)


def violation(symmetry: Symmetry, terms: Terms) -> Array:
    """The largest entry of the terms that breaks the symmetry."""
    pairs = zip(terms, invariant_part(symmetry, terms), strict=True)
    return jnp.stack([jnp.abs(term - part).max() for term, part in pairs]).max()


def projector(symmetry: Symmetry, sites: int, charge: float) -> Array:
    """On the states of that charge; for Z_n, those with the eigenvalue exp(2πi charge / n)."""
    action = on_sites(symmetry, sites)
    if not symmetry.order:
        return jnp.diag(jnp.diagonal(action) == charge).astype(action.dtype)
    root = np.exp(-2j * np.pi * charge / symmetry.order)
    turned = action * (float(root.real) if symmetry.order == 2 else complex(root))
    powers = [jnp.linalg.matrix_power(turned, k) for k in range(symmetry.order)]
    return functools.reduce(jnp.add, powers) / symmetry.order


def carried(symmetry: Symmetry, block: int, kept: Array) -> tuple[Symmetry, Array]:
    """The symmetry on the kept states, and whether it maps them among themselves.

    Round-off is removed, since it would grow by a factor of ``block`` with each step.
    """
    kept = lax.stop_gradient(kept)
    image = on_sites(symmetry, block) @ kept
    matrix, n = kept.conj().T @ image, symmetry.order
    if n:
        matrix = 1.5 * matrix - 0.5 * matrix @ matrix.conj().T @ matrix
        matrix = ((n + 1) * matrix - jnp.linalg.matrix_power(matrix, n + 1)) / n
    else:
        matrix = jnp.diag(jnp.round(2 * jnp.diagonal(matrix).real) / 2).astype(matrix.dtype)
    allowed = tolerances(kept.dtype).resolution * (1 + jnp.abs(matrix).max())
    return dataclasses.replace(symmetry, matrix=matrix), jnp.abs(
        image - kept @ matrix
    ).max() <= allowed
