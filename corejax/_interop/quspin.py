"""A chain or a plane from QuSpin's lists of spin couplings."""

import fractions
import functools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._lattices.lattice import Lattice
from .._operators.assembly import require_length
from .._operators.cells import Kind
from .._operators.hamiltonian import Hamiltonian
from .._operators.pieces import Piece
from .._runtime.checks import positive_integer
from .._runtime.packages import package
from .chain import infinite_chain, unless_a_plane
from .plane import infinite_plane
from .source import Source, element_of


def from_quspin(
    static: Sequence[Any],
    sites: int | Sequence[Sequence[int]],
    *,
    spin: str | float = "1/2",
    pauli: int = 1,
    lattice: Lattice | None = None,
) -> Hamiltonian:
    """The infinite chain or plane of which a QuSpin list of spin couplings is a finite piece.

    Args:
        sites: their number on a chain. On a ``lattice``, the position of each in QuSpin's order.
        spin: the ``S`` of its basis.
        pauli: that of its basis. By default "z" is σz, and "+" is σx + iσy, twice the usual σ⁺.
    """
    if lattice is not None and not (isinstance(lattice, Lattice) and np.ndim(sites) == 2):
        raise TypeError(
            "For a plane, pass a Lattice and each site's position, as in from_quspin(static, "
            "[(x, y) for y in range(4) for x in range(4)], lattice=lattices.square())."
        )
    count = positive_integer(sites, "sites") if lattice is None else np.shape(sites)[0]
    size, bases = _spin(spin), package("quspin.basis")
    kind = Kind(int(2 * size) + 1)

    @functools.cache
    def matrix(text: str, order: tuple[int, ...]) -> np.ndarray:
        """As QuSpin builds it, on a chain of the term's own sites."""
        letters = "Ixyz+-" if kind.size == 2 else "Iz+-"
        if set(text) - set(letters):
            raise ValueError(
                f"{text!r} is not made of {letters!r}, QuSpin's operators for spin {size}. For "
                "others, use corejax.sites."
            )
        require_length(kind.size, length := max(order) + 1)
        basis = bases.spin_basis_1d(length, S=str(size), pauli=pauli if kind.size == 2 else 0)
        values, rows, columns = basis.Op(text, list(order), 1.0, np.complex128)
        result = np.zeros((basis.Ns, basis.Ns), complex)
        np.add.at(result, (rows, columns), values)
        return result

    pieces = []
    for text, value, indices in _couplings(static, count):
        where = tuple(sorted(set(indices)))
        pieces.append(Piece(where, value * matrix(text, tuple(map(where.index, indices)))))

    def elements(*states: np.ndarray) -> list[complex]:
        return [element_of(pieces, kind.parity, *row)[0] for row in zip(*states, strict=True)]

    source = Source(pieces, 0, count, kind, elements)
    if lattice is not None:
        return infinite_plane(source, lattice, sites)
    with unless_a_plane("lattice= and each site's position"):
        return infinite_chain(source)


def _spin(spin: Any) -> fractions.Fraction:
    try:
        size = fractions.Fraction(str(spin))
    except (ValueError, ZeroDivisionError):
        size = fractions.Fraction(0)
    if size <= 0 or size.denominator > 2:
        raise ValueError(f"spin must be '1/2', 1, '3/2', ...; not {spin!r}.")
    return size


def _couplings(static: Any, sites: int) -> list[tuple[str, complex, list[int]]]:
    try:
        found = [(text, complex(c[0]), list(c[1:])) for text, rows in static for c in rows]
    except (TypeError, ValueError, LookupError) as error:
        raise TypeError(
            "static must be QuSpin's list of couplings, as in [['zz', [[J, 0, 1], [J, 1, 2]]]]. "
            "A built hamiltonian, and terms that depend on time, cannot be read."
        ) from error
    for text, _, indices in found:
        inside = all(isinstance(i, numbers.Number) and i in range(sites) for i in indices)
        if not isinstance(text, str) or not text or len(text) != len(indices) or not inside:
            raise ValueError(
                f"{text!r} acts on sites {indices}, but needs one of 0 to {sites - 1} for each "
                "letter. Only spins are read; write fermions with corejax.sites."
            )
    return [(text, value, [int(i.real) for i in indices]) for text, value, indices in found]
