"""The kinds of site in a cell, and the matrix of a product on a row of cells."""

import functools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._lattices.lattice import Geometry, as_written
from .._runtime.status import is_traced
from .factors import Factor, Product
from .flux import Flux


class Kind(NamedTuple):
    """What a Hamiltonian must remember of a `Site`."""

    size: int
    odd: tuple[int, ...] = ()
    """The states with an odd number of fermions."""
    edge: tuple[int, ...] = ()
    """The states at a cutoff."""
    flux: Flux = ()

    def marks(self, states: tuple[int, ...]) -> np.ndarray:
        return np.isin(np.arange(self.size), states)

    @property
    def parity(self) -> np.ndarray:
        return 1.0 - 2 * self.marks(self.odd)


Cell = tuple[Kind, ...]
"""The sites that make up one site of the terms. That is a whole unit cell on a chain, and
wherever they are of different kinds."""


Species = Mapping[int, str]
"""For each site of the cell, what it is known to be: "spin", "fermion", ..."""

_TWO_SITES = (
    "On a chain, put them in a cell of two sites, with positions (cell, site): "
    "a.Sz(0, 0) * b.n(0, 1). Elsewhere the Lattice needs a basis."
)


class MixedKinds(ValueError):
    """One site would be two things."""


def cell_of(products: Collection[Product], geometry: Geometry, known: Cell | None = None) -> Cell:
    """The cell that the products imply. It must fit into one that is known."""
    factors = [factor for product in products for factor in product]
    lengths = {len(factor.position) for factor in factors}
    if geometry.is_chain and max(lengths, default=0) > 2:
        raise ValueError(
            "A position on a chain is a cell, or (cell, site). Use Hamiltonian.on for a plane."
        )
    whole = known and len(known) > 1 and lengths == {len(geometry.lattice.vectors)}
    if geometry.has_whole_cells and (len(lengths) > 1 or whole):
        raise ValueError("In a cell of several sites, every position must be (cell, site).")
    kinds = dict(enumerate(known or ()))
    for factor in factors:
        site, kind = sum(geometry.split(factor.position)[1]), factor.site._kind
        if site < 0 or (known and site not in kinds):
            raise ValueError(f"{factor} is outside the cell, whose sites count from 0.")
        old = kinds.setdefault(site, kind)
        marks = (old.odd, kind.odd), (old.flux, kind.flux)
        if old.size != kind.size or any(a and b and a != b for a, b in marks):
            raise MixedKinds(
                f"{factor} acts on {kind.size} states, but that site is another kind, of "
                f"{old.size}. {_TWO_SITES}"
            )
        kinds[site] = Kind(
            kind.size, old.odd or kind.odd, old.edge or kind.edge, old.flux or kind.flux
        )
    species_of(products, geometry)
    if not kinds:
        raise ValueError("The expression is a bare number. Add a site operator; it may be times 0.")
    count = len(as_written(geometry.lattice).basis) if geometry.has_whole_cells and not known else 1
    if (missing := min(set(range(len(kinds) + 1)) - set(kinds))) < max(len(kinds), count):
        raise ValueError(f"No operator acts on site {missing} of the cell. Count from 0.")
    return tuple(kinds[site] for site in range(len(kinds)))


def as_seen_by(products: Collection[Product], geometry: Geometry, cell: Cell) -> Cell:
    """The cell as one site, if the products take it so, as those of a formula do."""
    parity = functools.reduce(np.kron, (kind.parity for kind in cell))
    whole = (
        not geometry.split(factor.position)[1]
        and not factor.site._species
        and len(factor.matrix) == len(parity)
        for product in products
        for factor in product
    )
    one = Kind(len(parity), tuple(np.flatnonzero(parity < 0).tolist()))
    return (one,) if len(cell) > 1 and all(whole) else cell


def species_of(
    products: Collection[Product], geometry: Geometry, known: Species | None = None
) -> Species:
    """Raises if one site would be two things. A user's own `Site` may stand for any."""
    found = dict(known or {})
    for factor in (factor for product in products for factor in product):
        site, species = sum(geometry.split(factor.position)[1]), factor.site._species
        if species and found.setdefault(site, species) != species:
            raise MixedKinds(
                f"{factor} acts on a site of kind {species!r}, but that site is of kind "
                f"{found[site]!r}. {_TWO_SITES}"
            )
    return found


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


def _site(factor: Factor) -> int:
    return factor.position[1] if len(factor.position) > 1 else 0
