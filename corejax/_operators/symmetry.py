"""Declared symmetries: checked against the terms, and carried from the sites to the blocks."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.lattice import Geometry
from .._runtime.checks import as_matrix, require_square
from .._runtime.precision import real_dtype, tolerances
from .._runtime.programs import program
from .._runtime.status import is_traced
from .assembly import matrices_of
from .cells import Cell, cell_of
from .expression import Operator
from .regrouping import regroup
from .terms import Terms, digits, largest_entry, moved_states, spread


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Symmetry:
    """A symmetry that acts alike on every cell. Build it with one of the class methods.

    Each takes a matrix on one cell, or an `Operator` on cell 0.

    Attributes:
        matrix: the charge or the unitary, on one cell.
        order: the n of Z_n; 0 for U(1).
        reflects: whether the chain is reflected as well.
        raising: for SU(2), S+ on one cell, whose Sz is the ``matrix``; else None.
    """

    matrix: Any
    order: int = dataclasses.field(metadata={"static": True})
    reflects: bool = dataclasses.field(default=False, metadata={"static": True})
    raising: Any = None

    @classmethod
    def u1(cls, charge: Any) -> "Symmetry":
        """The sum of ``charge`` is conserved. It is diagonal, in whole or half numbers."""
        return cls(charge, 0)

    @classmethod
    def su2(cls, spin: Any) -> "Symmetry":
        """The total spin is conserved. ``spin`` is (Sx, Sy, Sz) on a cell, such as ``S(0)``.

        A step then keeps each multiplet from m = s down, with Condon and Shortley's phases, so
        that the matrices of `sites.Spin` act on it. Wherever a charge is meant, it is Sz.
        """
        if not isinstance(spin, tuple | list | np.ndarray | Array) or len(spin) != 3:
            raise TypeError("su2 takes the three components of the spin, as in su2(spin.S(0)).")
        x, y, z = (own if isinstance(own, Operator) else as_matrix(own, "spin") for own in spin)
        return cls(z, 0, raising=x + 1j * y)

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
    d, matrix = (
        math.prod(kind.size for kind in cell),
        _on_cell(symmetry.matrix, name, geometry, cell),
    )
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
    up = None if symmetry.raising is None else _on_cell(symmetry.raising, name, geometry, cell)
    if up is not None and not is_traced((up, matrix)):
        down = up.conj().T
        if not close([up @ down - down @ up, matrix @ up - up @ matrix], [2 * matrix, up]):
            raise ValueError(f"{name} must obey [Sx, Sy] = i Sz. Halve any Pauli matrices.")
        up = up if up.imag.any() else up.real
    found = dataclasses.replace(symmetry, matrix=matrix, raising=up)
    return jax.tree.map(known_array, found)


def known_array(x: Any) -> Array:
    """In the widest precision. Unless ``x`` is traced, it can be read even under ``jit``."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(x, complex if jnp.iscomplexobj(x) else float)


def _on_cell(given: Any, name: str, geometry: Geometry, cell: Cell) -> Any:
    d = math.prod(kind.size for kind in cell)
    if isinstance(given, Operator):
        given, *longer = matrices_of(given, geometry, cell_of(given._products, geometry, cell))
        if given is None or any(term is not None for term in longer):
            raise ValueError(
                f"{name} must act on one cell, or on site 0 of a plane; all act alike."
            )
    matrix = as_matrix(np.eye(d) if given is None else given, name)
    require_square(matrix, name, d, ": it acts on one cell")
    return matrix


def charges_on_site(symmetry: Symmetry) -> Array:
    """The charge of each state; NaN where it has none."""
    own = jnp.diagonal(symmetry.matrix)
    if not symmetry.order:
        return jnp.round(2 * own.real) / 2
    charges = jnp.round(jnp.angle(own) * symmetry.order / (2 * np.pi))
    return jnp.where(jnp.abs(own) > 1 - tolerances(own.dtype).input, charges, jnp.nan)


def raised(raising: Array, sites: int, states: Array) -> Array:
    """The sum of S+ over that many sites, on the columns of ``states``."""
    raising, d = lax.stop_gradient(raising), len(raising)
    parts = ((raising @ states.reshape(d**i, d, -1)).reshape(states.shape) for i in range(sites))
    return functools.reduce(jnp.add, parts)


def on_sites(symmetry: Symmetry, sites: int) -> Array:
    """Its matrix on an open chain."""
    matrix = lax.stop_gradient(symmetry.matrix)
    if not symmetry.order:
        return jnp.diag(jnp.diagonal(matrix).real[digits(len(matrix), sites)].sum(axis=1))
    whole = functools.reduce(jnp.kron, [matrix] * sites)
    mirror = tuple(reversed(range(sites)))
    return whole[moved_states(len(matrix), mirror)] if symmetry.reflects else whole


def invariant_part(symmetry: Symmetry, terms: Terms) -> Terms:
    """Terms of one size are taken together, which keeps the program short."""
    groups = (jnp.stack([*own]) for _, own in itertools.groupby(terms, len))
    return tuple(term for own in groups for term in _invariant(symmetry, len(terms[0]), own))


def _invariant(symmetry: Symmetry, d: int, terms: Array) -> Array:
    sites = round(math.log(terms.shape[-1], max(d, 2))) or 1
    action = on_sites(symmetry, sites)
    if not symmetry.order:
        conserves = jnp.diagonal(action)[:, None] == jnp.diagonal(action)
        terms = jnp.where(conserves, terms, 0)
        if symmetry.raising is None:
            return terms
        return jnp.where(conserves, _tilted(symmetry.raising, sites, terms), 0)
    images = [terms]
    for _ in range(1, symmetry.order):
        images.append(action @ images[-1] @ action.conj().T)
    mean = functools.reduce(jnp.add, images) / symmetry.order
    return mean if jnp.iscomplexobj(terms) else mean.real


def _tilted(raising: Array, sites: int, term: Array) -> Array:
    """The mean over rotations about y, with the weight of the sphere.

    The term has tensors of rank up to sites × (d - 1), for which Gauss's rule is exact.
    """
    cosines, weights = np.polynomial.legendre.leggauss(sites * (len(raising) - 1) // 2 + 1)
    raising, real = lax.stop_gradient(raising), term.real.dtype
    values, axes = jnp.linalg.eigh((raising - raising.conj().T) / 2j)

    def add(total: Array, node: Any) -> tuple[Array, None]:
        one = (axes * jnp.exp(-1j * node[0] * values)) @ axes.conj().T
        whole = functools.reduce(jnp.kron, sites * [one if jnp.iscomplexobj(raising) else one.real])
        image = node[1] * whole @ term @ whole.conj().T
        return total + (image if jnp.iscomplexobj(term) else image.real).astype(term.dtype), None

    nodes = np.stack([np.arccos(cosines), weights / 2], axis=1).astype(real)
    return lax.scan(add, jnp.zeros_like(term), nodes)[0]


def violation(symmetry: Symmetry, terms: Terms) -> Array:
    """The largest entry of the terms that breaks the symmetry."""
    pairs = zip(terms, invariant_part(symmetry, terms), strict=True)
    return jnp.stack([jnp.abs(term - part).max() for term, part in pairs]).max()


@program(static=1)
def breaks(geometry: Geometry, symmetry: Symmetry, terms: Terms, parity: Array | None) -> Array:
    """Whether their sum over the lattice does, by more than round-off."""
    terms = lax.stop_gradient(terms)
    round_off = 16 * jnp.finfo(terms[0].dtype).eps * largest_entry(terms)
    allowed = tolerances(terms[0].dtype).input * spread(terms) + round_off
    return violation(symmetry, regroup(geometry, terms, parity)) > allowed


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
    closed, up = jnp.abs(image - kept @ matrix).max() <= allowed, None
    if symmetry.raising is not None:
        image = raised(symmetry.raising, block, kept)
        up = kept.conj().T @ image
        closed &= jnp.abs(image - kept @ up).max() <= allowed
        # With the standard phases, its entries are roots of whole numbers.
        roots = jnp.sqrt(jnp.round(jnp.abs(up) ** 2))
        up = jnp.where(jnp.abs(up - roots).max() <= allowed, roots, up)
    return dataclasses.replace(symmetry, matrix=matrix, raising=up), closed
