"""What a sum of two Hamiltonians needs: common shapes and sites, and what holds for both."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._lattices.lattice import Geometry, Lattice, as_written
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import is_traced
from .assembly import require_terms
from .cells import Cell, Kind, Species
from .expression import NUMBERS, as_number
from .symmetry import Symmetry, breaks
from .terms import Terms, added, digits, largest_entry, times

_SAME_SITES = "Write both with the same sites; an effective model's is formula().site."


def real_number(value: Any) -> Any:
    """One that leaves a Hamiltonian Hermitian. Under a trace, the calculation checks that."""
    if not isinstance(value, NUMBERS):
        raise TypeError(
            f"A Hamiltonian is multiplied by numbers alone, not by {type(value).__name__}. "
            "Multiply the operators before they are summed over the lattice."
        )
    if is_traced(number := as_number(value)):
        return number
    if number.imag or not np.isfinite(number):
        raise ValueError(f"A Hamiltonian combines with real and finite numbers, not {value!r}.")
    return number.real


def common_geometry(parts: Sequence[tuple[Geometry, int]]) -> Geometry:
    """One with the shapes of all parts, each with so many terms. It keeps a diameter if it can."""
    first, second = (geometry.lattice for geometry, _ in parts)
    if first != second and as_written(first) == as_written(second):
        raise ValueError(
            "The sites of one Hamiltonian are of several kinds, and those of the other of one. "
            "Add an Operator."
        )
    if first != second:
        raise ValueError(
            f"Only Hamiltonians on the same lattice can be added, not on {_named(first)} and on "
            f"{_named(second)}. Add an Operator, or build one on the other's .lattice."
        )
    shapes = {shape for geometry, count in parts for shape in geometry.first(count)}
    size = max(map(len, shapes))
    return next((own for own, _ in parts if shapes <= set(own.shapes(size))), Geometry(first))


def on_shapes(old: Geometry, terms: Terms, new: Geometry) -> Terms:
    """The same operator, with zeros on the shapes that only the ``new`` geometry has."""
    if old == new:
        return terms
    by_shape, d = dict(zip(old.first(len(terms)), terms, strict=True)), len(terms[0])
    size = max(map(len, by_shape))
    require_terms(new, d, size, "The sum of these Hamiltonians", "Add shorter terms.")
    return tuple(
        by_shape[shape] if shape in by_shape else jnp.zeros(2 * [d ** len(shape)], terms[0].dtype)
        for shape in new.shapes(size)
    )


def common_cell(first: Cell, second: Cell) -> Cell:
    """With the fermions, the cutoffs and the fluxes that either knows of."""
    sizes = [[kind.size for kind in cell] for cell in (first, second)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"The sites of a cell have {sizes[0]} states in one Hamiltonian, and {sizes[1]} in the "
            f"other. {_SAME_SITES}"
        )
    kinds = []
    for a, b in zip(first, second, strict=True):
        if any(x and y and x != y for x, y in ((a.odd, b.odd), (a.flux, b.flux))):
            raise ValueError(f"The two sites differ in their fermions or fluxes. {_SAME_SITES}")
        edge = tuple(sorted({*a.edge, *b.edge}))
        kinds.append(Kind(a.size, a.odd or b.odd, edge, a.flux or b.flux))
    return tuple(kinds)


def common_species(first: Species, second: Species) -> Species:
    for site in first.keys() & second.keys():
        if first[site] != second[site]:
            raise ValueError(
                f"A site is of kind {first[site]!r} in one Hamiltonian, and {second[site]!r} in "
                f"the other. {_SAME_SITES}"
            )
    return {**first, **second}


def added_with_parity(*parts: tuple[Terms, Array | None]) -> tuple[Terms, Array | None]:
    """The sum of two parts, and its parity. Under a trace, parts that disagree make it NaN."""
    (first, p), (second, q) = parts
    terms = added(first, second)
    if p is q or (not is_traced((p, q)) and np.array_equal(p, q)):  # type: ignore[arg-type]
        return terms, p
    parity, clash = _common_parity(parts)
    if is_traced(clash):
        return times(jnp.where(clash, jnp.nan, 1), terms), parity
    if clash:
        raise ValueError(f"The two disagree on which states hold a fermion. {_SAME_SITES}")
    return terms, parity


@program(derivative=False)
def _common_parity(parts: Sequence[tuple[Terms, Array | None]]) -> tuple[Array, Array]:
    """A part without fermions fits one with them if it moves none, for then it has no signs."""
    d = len(parts[0][0][0])
    own = [jnp.ones(d) if parity is None else parity for _, parity in parts]
    parity, clash = jnp.minimum(*own), jnp.asarray(False)
    for (terms, _), mine in zip(parts, own, strict=True):
        moving = []
        for term in terms:
            sites = round(np.log(len(term)) / np.log(max(d, 2))) or 1
            pattern = (parity < 0)[digits(d, sites)] @ 2 ** np.arange(sites)
            moving.append(jnp.where(pattern[:, None] != pattern, term, 0))
        moves = largest_entry(tuple(moving)) > tolerances(terms[0].dtype).input * largest_entry(
            terms
        )
        clash |= (mine != parity).any() & ((mine < 0).any() | moves)
    return parity, clash


def holds(geometry: Geometry, symmetry: Symmetry, terms: Any, parity: Array | None) -> bool:
    """Whether the terms, which are generic or None, are known to keep it."""
    with jax.ensure_compile_time_eval():
        symmetry, parity = lax.stop_gradient((symmetry, parity))
        known = terms is not None and not is_traced((symmetry, parity))
        return known and not breaks(geometry, symmetry, tuple(terms), parity)


def are_equal(first: Terms, second: Terms) -> bool:
    """Up to round-off. Traced terms are equal only to themselves."""
    if first is second or is_traced((first, second)):
        return first is second
    known = list(map(np.asarray, (*first, *second)))
    allowed = max(tolerances(x.dtype).input * np.abs(x).max() for x in known)
    pairs = itertools.zip_longest(known[: len(first)], known[len(first) :], fillvalue=0)
    return all(np.abs(a - b).max() <= allowed for a, b in pairs)


def _named(lattice: Lattice) -> str:
    return "a chain" if len(lattice.vectors) == 1 else str(lattice)
