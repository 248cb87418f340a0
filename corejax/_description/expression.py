"""Sums and products of named site operators, written as on paper."""

import functools
import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.memory import require_room
from .._kernel.precision import real_dtype
from .._kernel.status import is_traced

Cell = tuple[int, ...]
"""The number of states of each site of a unit cell."""
_NUMBERS: Any = numbers.Number | np.generic | np.ndarray | jax.Array


class Factor(NamedTuple):
    position: tuple[int, ...]
    """(cell,), or (cell, site within it)."""
    name: str
    site: Any
    """The `Site` that knows the name."""
    adjoint: bool = False

    @property
    def matrix(self) -> Any:
        matrix = self.site._matrices[self.name]
        return matrix.conj().T if self.adjoint else matrix


Product = tuple[Factor, ...]


class Operator:
    """A sum of products of site operators. Get one from a `Site`, as in ``spin.Sz(0)``.

    Operators add, subtract, multiply and take whole powers, among themselves and with numbers,
    which may be traced.
    """

    __array_ufunc__ = None

    def __init__(self, products: Iterable[tuple[Product, Any]] = ()) -> None:
        self._products: dict[Product, Any] = {}
        for factors, coefficient in products:
            # The sort is stable, so factors on one site keep their order.
            key = tuple(sorted(factors, key=lambda factor: factor.position))
            known = key in self._products
            self._products[key] = self._products[key] + coefficient if known else coefficient

    def __add__(self, other: Any) -> "Operator":
        return Operator([*self._products.items(), *_as_operator(other)._products.items()])

    def __mul__(self, other: Any) -> "Operator":
        right = _as_operator(other)._products.items()
        return Operator((f + g, a * b) for f, a in self._products.items() for g, b in right)

    def __radd__(self, other: Any) -> "Operator":
        return _as_operator(other) + self

    def __rmul__(self, other: Any) -> "Operator":
        return _as_operator(other) * self

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return self + -_as_operator(other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __truediv__(self, number: Any) -> "Operator":
        return self * (1 / _as_number(number))

    def __pow__(self, power: int) -> "Operator":
        if not isinstance(power, numbers.Integral) or power < 0:
            raise ValueError(f"A power must be a whole number of 0 or more, not {power!r}.")
        return functools.reduce(Operator.__mul__, [self] * power, _as_operator(1))

    def dagger(self) -> "Operator":
        """The Hermitian conjugate."""
        return Operator(
            (tuple(map(_adjoint, reversed(factors))), coefficient.conjugate())
            for factors, coefficient in self._products.items()
        )

    def matrix(self, cells: int) -> Array:
        """The matrix on cells 0 to ``cells - 1``, with each product where it is written."""
        return jnp.asarray(_summed(list(self._products.items()), cell_of(self), cells))

    def __repr__(self) -> str:
        return formula(self, "")


def cell_of(operator: Operator, known: Cell | None = None) -> Cell:
    """The unit cell that the operator's positions imply; it must fit into one that is known."""
    factors = [factor for product in operator._products for factor in product]
    lengths = {len(factor.position) for factor in factors}
    if len(lengths) > 1 or (known and len(known) > 1 and lengths == {1}):
        raise ValueError("In a cell of several sites, every position must be (cell, site).")
    sizes = dict(enumerate(known or ()))
    for factor in factors:
        site, size = _site(factor), len(factor.matrix)
        if known and site not in sizes:
            raise ValueError(f"{_text(factor, '')} is outside the cell of {len(known)} site(s).")
        if sizes.setdefault(site, size) != size:
            raise ValueError(
                f"{_text(factor, '')} acts on {size} states, but that site has {sizes[site]}. "
                "For sites of different kinds, write positions as (cell, site)."
            )
    if not sizes:
        raise ValueError("The expression is a bare number. Add a site operator; it may be times 0.")
    if missing := set(range(max(sizes))) - set(sizes):
        raise ValueError(f"No operator acts on site {min(missing)} of the cell. Count from 0.")
    return tuple(sizes[site] for site in range(len(sizes)))


def chain_terms(operator: Operator, cell: Cell) -> list[Any]:
    """The matrices that `Hamiltonian.chain` takes: each product, moved to start in cell 0."""
    by_length: dict[int, list[tuple[Product, Any]]] = {}
    for factors, coefficient in operator._products.items():
        first = factors[0].position[0] if factors else 0
        moved = tuple(
            f._replace(position=(f.position[0] - first, *f.position[1:])) for f in factors
        )
        length = moved[-1].position[0] + 1 if moved else 1
        by_length.setdefault(length, []).append((moved, coefficient))
    return [
        _summed(by_length[length], cell, length) if length in by_length else None
        for length in range(1, max(by_length) + 1)
    ]


def formula(operator: Operator, origin: str) -> str:
    """The operator in one line, with positions counted from the variable ``origin``."""
    return signed_sum(
        (coefficient, " ".join(_text(factor, origin) for factor in factors))
        for factors, coefficient in operator._products.items()
    )


def signed_sum(parts: Iterable[tuple[Any, str]]) -> str:
    def pieces() -> Iterator[str]:
        for coefficient, name in parts:
            if is_traced(coefficient):
                yield f"+ <traced> {name}"
            elif (value := complex(coefficient)).imag:
                yield f"+ ({value:.6g}) {name}"
            elif value:
                size = "" if abs(value) == 1 and name else f"{abs(value):.6g} "
                yield f"{'-' if value.real < 0 else '+'} {size}{name}"

    text = " ".join(piece.strip() for piece in pieces()) or "+ 0"
    return text[2:] if text[0] == "+" else "-" + text[2:]


def cell_label(origin: str, cell: int) -> str:
    return f"{origin}{cell:+}" if origin and cell else origin or str(cell)


def _text(factor: Factor, origin: str) -> str:
    position = ",".join([cell_label(origin, factor.position[0]), *map(str, factor.position[1:])])
    return f"{factor.name}{'^H' if factor.adjoint else ''}({position})"


def _site(factor: Factor) -> int:
    return factor.position[1] if len(factor.position) > 1 else 0


def _adjoint(factor: Factor) -> Factor:
    matrix = factor.matrix
    if not is_traced(matrix):
        for name, other in ((factor.name, matrix), *factor.site._matrices.items()):
            if not is_traced(other) and np.array_equal(matrix.conj().T, other):
                return factor if other is matrix else Factor(factor.position, name, factor.site)
    return factor._replace(adjoint=not factor.adjoint)


def _as_number(value: Any) -> Any:
    if not isinstance(value, _NUMBERS):
        raise TypeError(
            f"An operator combines with operators and numbers, not {type(value).__name__}."
        )
    if np.ndim(value):
        raise ValueError(
            f"A coupling must be one number, but has shape {np.shape(value)}. Use scan for a grid, "
            "and sites.Site for a matrix."
        )
    if is_traced(value):
        return jnp.asarray(value, complex if jnp.iscomplexobj(value) else float)
    return complex(value) if np.iscomplexobj(value) else float(value)


def _as_operator(value: Any) -> Operator:
    return value if isinstance(value, Operator) else Operator([((), _as_number(value))])


def _summed(products: list[tuple[Product, Any]], cell: Cell, cells: int) -> Any:
    sizes = cell * cells
    require_room(int(np.prod(sizes, dtype=object)), real_dtype(), "A term", "Use a shorter one.")
    fixed: Any = 0
    traced = []
    for factors, coefficient in products:
        local: list[Any] = [np.eye(size) for size in sizes]
        for factor in factors:
            if not 0 <= factor.position[0] < cells:
                raise ValueError(f"{_text(factor, '')} is outside cells 0 to {cells - 1}.")
            index = factor.position[0] * len(cell) + _site(factor)
            local[index] = local[index] @ factor.matrix
        matrix = functools.reduce(jnp.kron if is_traced(local) else np.kron, local)
        # A product such as Sy Sy is real, and a real Hamiltonian is solved far faster.
        if not is_traced(matrix) and not matrix.imag.any():
            matrix = matrix.real
        if is_traced((coefficient, matrix)):
            traced.append(coefficient * matrix)
        else:
            fixed = fixed + coefficient * matrix
    return sum(traced, fixed.real if not np.any(np.imag(fixed)) else fixed)
