"""From what users write, matrices or an `Operator`, to the terms of a lattice."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.checks import (
    as_matrix,
    hermitian_part,
    hermitian_statuses,
    raise_if_bad_input,
    require_square,
)
from .._kernel.memory import count_states, dense_bytes, require_bytes, require_room
from .._kernel.precision import cast, real_dtype
from .._kernel.status import Status, flag, is_traced
from .expression import Factor, Operator, Product
from .lattice import CHAIN, Geometry, Point, Shape, moved, require_shapes
from .operators import Terms
from .waves import Wave

_LARGEST_HULL = 6
LONGEST_TERM = 14
"""On a chain. With two states a site, one more would pass the largest dense matrix."""


class Kind(NamedTuple):
    """What a Hamiltonian must remember of a `Site`."""

    size: int
    odd: tuple[int, ...] = ()
    """The states with an odd number of fermions."""
    edge: tuple[int, ...] = ()
    """The states at a cutoff."""

    def marks(self, states: tuple[int, ...]) -> np.ndarray:
        return np.isin(np.arange(self.size), states)

    @property
    def parity(self) -> np.ndarray:
        return 1.0 - 2 * self.marks(self.odd)


Cell = tuple[Kind, ...]
"""The sites that make up one site of the terms. On a chain, that is a whole unit cell."""


Species = Mapping[int, str]
"""For each site of the cell, what it is known to be: "spin", "fermion", ..."""

_TWO_SITES = (
    "On a chain, put them in a cell of two sites, with positions (cell, site): "
    "a.Sz(0, 0) * b.n(0, 1). All sites of a plane are of one kind."
)


def cell_of(operator: Operator, geometry: Geometry, known: Cell | None = None) -> Cell:
    """The cell that the operator implies; it must fit into one that is known."""
    factors = [factor for product in operator._products for factor in product]
    lengths = {len(factor.position) for factor in factors}
    if geometry.is_chain and max(lengths, default=0) > 2:
        raise ValueError(
            "A position on a chain is a cell, or (cell, site). Use Hamiltonian.on for a plane."
        )
    if geometry.is_chain and (len(lengths) > 1 or (known and len(known) > 1 and lengths == {1})):
        raise ValueError("In a cell of several sites, every position must be (cell, site).")
    kinds = dict(enumerate(known or ()))
    for factor in factors:
        site, kind = _site(factor) if geometry.is_chain else 0, factor.site._kind
        if site < 0 or (known and site not in kinds):
            raise ValueError(f"{factor} is outside the cell, whose sites count from 0.")
        old = kinds.setdefault(site, kind)
        if old.size != kind.size or (old.odd and kind.odd and old.odd != kind.odd):
            raise ValueError(
                f"{factor} acts on {kind.size} states, but that site is another kind, of "
                f"{old.size}. {_TWO_SITES}"
            )
        kinds[site] = Kind(kind.size, old.odd or kind.odd, old.edge or kind.edge)
    if not kinds:
        raise ValueError("The expression is a bare number. Add a site operator; it may be times 0.")
    if (missing := min(set(range(len(kinds) + 1)) - set(kinds))) < len(kinds):
        raise ValueError(f"No operator acts on site {missing} of the cell. Count from 0.")
    species_of(operator, geometry)
    return tuple(kinds[site] for site in range(len(kinds)))


def species_of(operator: Operator, geometry: Geometry, known: Species | None = None) -> Species:
    """Raises if one site would be two things. A user's own `Site` may stand for any."""
    found = dict(known or {})
    for factor in (factor for product in operator._products for factor in product):
        site, species = _site(factor) if geometry.is_chain else 0, factor.site._species
        if species and found.setdefault(site, species) != species:
            raise ValueError(
                f"{factor} acts on a site of kind {species!r}, but that site is of kind "
                f"{found[site]!r}. {_TWO_SITES}"
            )
    return found


def matrices_of(
    operator: Operator, geometry: Geometry, cell: Cell, wave: Wave | None = None
) -> list[Any]:
    """A matrix or None for each shape. Each product goes to the smallest shapes that hold it.

    If several do, as for a diagonal of the square lattice, they share it. A product that is moved
    to cell zero keeps the phase that the ``wave`` has where it was written.
    """
    d = math.prod(kind.size for kind in cell)
    by_shape: dict[Shape, list[tuple[Product, Any]]] = {}
    for factors, coefficient in operator._products.items():
        if sum(factor.is_odd for factor in factors) % 2:
            raise ValueError(
                f"{' '.join(map(str, factors))} has an odd number of fermion operators."
            )
        points = [_point(factor, geometry) for factor in factors]
        if geometry.is_chain and points:
            require_length(d, points[-1][0] - points[0][0] + 1)
        hulls = _hulls(geometry, tuple(sorted(set(points))))
        for shape, numbers in hulls:
            within = (f.position[1:] if geometry.is_chain else () for f in factors)
            local = tuple(
                factor._replace(position=(numbers[point], *rest))
                for factor, point, rest in zip(factors, points, within, strict=True)
            )
            share: complex = 1 / len(hulls)
            if wave is not None and points:
                share *= wave.at(moved(shape[numbers[points[0]]], points[0][:-1], -1)[:-1])
            by_shape.setdefault(shape, []).append((local, coefficient * share))
    size = max(map(len, by_shape))
    require_terms(geometry, d, size, "The sum of these terms", "Use shorter ones.")
    return [
        summed(by_shape[shape], cell, len(shape)) if shape in by_shape else None
        for shape in geometry.shapes(size)
    ]


def require_length(d: int, cells: int) -> None:
    """Raise unless a term on that many neighbours of a chain can be held."""
    what = f"A term that spans {cells} site(s)"
    remedy = "Use a shorter one: cut a long-range coupling off after a few sites."
    require_room(count_states(d, cells), real_dtype(), what, remedy)
    if cells > LONGEST_TERM:
        raise MemoryError(f"{what} is past the limit of {LONGEST_TERM}. {remedy}")


def require_terms(geometry: Geometry, d: int, size: int, what: str, remedy: str) -> None:
    """Raise unless there is room for a matrix on every shape of up to ``size`` sites."""
    needed = sum(dense_bytes(d ** len(shape), real_dtype()) for shape in geometry.shapes(size))
    require_bytes(needed // 2, d**size, what, remedy)
    require_room(d**size, real_dtype(), what, remedy)


def summed(products: list[tuple[Product, Any]], cell: Cell, cells: int) -> Any:
    """The matrix of the products on a row of cells. Fermions are ordered as the sites are."""
    kinds = cell * cells
    fixed: Any = 0
    traced = []
    for factors, coefficient in products:
        local: list[Any] = [np.eye(kind.size) for kind in kinds]
        for factor in factors:
            if not 0 <= factor.position[0] < cells:
                raise ValueError(f"{factor} is outside cells 0 to {cells - 1}.")
            index = factor.position[0] * len(cell) + _site(factor)
            local[index] = local[index] @ factor.matrix
            for earlier in range(index if factor.is_odd else 0):
                local[earlier] = local[earlier] * kinds[earlier].parity
        matrix = functools.reduce(jnp.kron if is_traced(local) else np.kron, local)
        # A product such as Sy Sy is real, and a real Hamiltonian is solved far faster.
        if not is_traced(matrix) and not matrix.imag.any():
            matrix = matrix.real
        if is_traced((coefficient, matrix)):
            traced.append(coefficient * matrix)
        else:
            fixed = fixed + coefficient * matrix
    return sum(traced, fixed if np.any(np.imag(fixed)) else fixed.real)


def checked_terms(
    terms: Any,
    name: str,
    geometry: Geometry = CHAIN,
    dimension: int | None = None,
    hermitian: bool = True,
) -> Terms:
    if not isinstance(terms, list | tuple):
        raise TypeError(
            f"{name} must be a list of matrices, such as [onsite, bond] or [None, bond], or an "
            f"Operator; not {type(terms).__name__}."
        )
    given = {k: as_matrix(t, f"{name}[{k}]") for k, t in enumerate(terms) if t is not None}
    if not given:
        raise ValueError(f"{name} holds no matrix. Give at least one; it may be zero.")
    sizes = [len(shape) for shape in geometry.shapes(len(geometry.first(max(given) + 1)[-1]))]
    first = min(given)
    d = dimension or round(len(given[first]) ** (1 / sizes[first]))
    for k, term in given.items():
        reason = (
            f": it acts on {sizes[k]} site(s) of {d} states. On a chain the k-th matrix acts on "
            "k sites; put None for a length without a term"
        )
        require_square(term, f"{name}[{k}]", d ** sizes[k], reason)

    matrices, statuses = _tidied(list(given.values()), real_dtype())
    for k, status in zip(given, statuses, strict=True):
        if not hermitian:
            status = flag(status == Status.NOT_FINITE, Status.NOT_FINITE)
        raise_if_bad_input(status, f"{name}[{k}]")
    tidy = dict(zip(given, matrices, strict=True))
    return tuple(
        tidy[k] if k in tidy else jnp.zeros(2 * [d**size], matrices[0].dtype)
        for k, size in enumerate(sizes)
    )


@jax.jit(static_argnums=1)
def _tidied(matrices: list[Array], real: np.dtype) -> tuple[list[Array], list[Array]]:
    """Matrices of one type, without the asymmetry that their own precision explains.

    Any larger asymmetry stays, for the calculation to flag.
    """
    statuses = hermitian_statuses(matrices)
    matrices = [cast(m, real) for m in matrices]
    dtype = jnp.result_type(*matrices)
    tidy = [
        jnp.where(status == 0, hermitian_part(m), m).astype(dtype)
        for m, status in zip(matrices, statuses, strict=True)
    ]
    return tidy, statuses


def _site(factor: Factor) -> int:
    return factor.position[1] if len(factor.position) > 1 else 0


def _point(factor: Factor, geometry: Geometry) -> Point:
    return geometry.lattice.point(factor.position[:1] if geometry.is_chain else factor.position)


@functools.lru_cache(maxsize=1024)
def _hulls(geometry: Geometry, points: tuple[Point, ...]) -> list[tuple[Shape, dict[Point, int]]]:
    """The smallest connected sets that hold the points: each shape, and their places in it."""
    if not points:
        return [(geometry.shapes(1)[0], {})]
    for size in itertools.count(len(points)):
        if size > _LARGEST_HULL and not geometry.is_chain:
            where = list(map(geometry.lattice.position, points))
            raise ValueError(
                f"No {_LARGEST_HULL} connected sites hold {where}. "
                "Add a bond between them to the lattice."
            )
        require_shapes(geometry, size, "A term on that many sites", "Use a shorter one.")
        found = []
        for shape in geometry.shapes(size)[len(geometry.shapes(size - 1)) :]:
            for start in (start for start in shape if start[-1] == points[0][-1]):
                there = [moved(moved(point, points[0][:-1], -1), start[:-1]) for point in points]
                if set(there) <= set(shape):
                    found.append((shape, dict(zip(points, map(shape.index, there), strict=True))))
        if found:
            break
    return found
