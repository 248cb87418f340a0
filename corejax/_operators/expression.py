"""Sums and products of named site operators, written as on paper."""

import functools
import itertools
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.lattice import CHAIN
from .._runtime.checks import positive_integer
from .._runtime.memory import count_states, require_room
from .._runtime.precision import real_dtype
from .._runtime.status import is_traced
from .cells import cell_of, summed
from .factors import Factor, Product
from .generic import Coefficient, Monomial, as_coefficient

NUMBERS: Any = numbers.Number | np.generic | np.ndarray | jax.Array


class Operator:
    """A sum of products of site operators. Get one from a `Site`, as in ``spin.Sz(0)``.

    Operators add, subtract, multiply and take whole powers, among themselves and with numbers,
    which may be traced. Between operators, ``@`` is the same as ``*``.
    """

    __array_ufunc__ = None

    def __init__(self, products: Iterable[tuple[Product, Any]] = ()) -> None:
        self._coefficients: dict[Product, Any] = {}
        """Numbers, or for those that are traced a `Coefficient`."""
        for factors, coefficient in products:
            if isinstance(coefficient, jax.core.Tracer):
                coefficient = Coefficient.of(coefficient, coefficient)
            # The sort is stable, so factors on one site keep their order.
            key = tuple(sorted(factors, key=lambda factor: factor.position))
            odd = [factor.position for factor in factors if factor.is_odd]
            if sum(first > second for first, second in itertools.combinations(odd, 2)) % 2:
                coefficient = -coefficient
            known = self._coefficients.get(key)
            self._coefficients[key] = coefficient if known is None else known + coefficient

    @functools.cached_property
    def _products(self) -> dict[Product, Any]:
        pairs = self._coefficients.items()
        return {key: x.value if isinstance(x, Coefficient) else x for key, x in pairs}

    def __add__(self, other: Any) -> "Operator":
        if _is_hamiltonian(other):
            return NotImplemented
        return Operator([*self._coefficients.items(), *_as_operator(other)._coefficients.items()])

    def __mul__(self, other: Any) -> "Operator":
        if _is_vector(other):
            return NotImplemented
        right = _as_operator(other)._coefficients.items()
        return Operator((f + g, a * b) for f, a in self._coefficients.items() for g, b in right)

    def __matmul__(self, other: Any) -> "Operator":
        return self * other if isinstance(other, Operator) else NotImplemented

    def __radd__(self, other: Any) -> "Operator":
        return _as_operator(other) + self

    def __rmul__(self, other: Any) -> "Operator":
        return _as_operator(other) * self

    def __pos__(self) -> "Operator":
        return self

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return NotImplemented if _is_hamiltonian(other) else self + -_as_operator(other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __truediv__(self, number: Any) -> "Operator":
        return self * (1 / as_number(number))

    def __pow__(self, power: int) -> "Operator":
        if not isinstance(power, numbers.Integral) or power < 0:
            raise ValueError(f"A power must be a whole number of 0 or more, not {power!r}.")
        return functools.reduce(Operator.__mul__, [self] * power, _as_operator(1))

    def dagger(self) -> "Operator":
        """The Hermitian conjugate."""
        return Operator(
            (tuple(map(_adjoint, reversed(factors))), coefficient.conjugate())
            for factors, coefficient in self._coefficients.items()
        )

    def matrix(self, cells: int) -> Array:
        """The matrix on cells 0 to ``cells - 1`` of a chain, with each product as it is placed."""
        cell, cells = cell_of(self._products, CHAIN), positive_integer(cells, "cells")
        states = count_states(math.prod(kind.size for kind in cell), cells)
        require_room(states, real_dtype(), "That matrix", "Use fewer cells.")
        return jnp.asarray(summed(list(self._products.items()), cell, cells))

    def __repr__(self) -> str:
        return formula(self, "")


def total(operators: Iterable[Operator]) -> Operator:
    """In one pass, where ``sum`` would sort all earlier products again at each."""
    return Operator(pair for own in operators for pair in own._coefficients.items())


def fixed_parts(operator: Operator) -> list[Operator]:
    """Without traced coefficients: the operator is their sum, each times a product of couplings."""
    parts: dict[Monomial, list[tuple[Product, Any]]] = {}
    for factors, coefficient in operator._coefficients.items():
        for monomial, factor in as_coefficient(coefficient).polynomial.items():
            parts.setdefault(monomial, []).append((factors, factor))
    return list(map(Operator, parts.values()))


def formula(operator: Operator, origin: str) -> str:
    """The operator in one line, with positions counted from the variable ``origin``."""
    return signed_sum(
        (coefficient, " ".join(factor.text(origin) for factor in factors))
        for factors, coefficient in operator._products.items()
    )


def signed_sum(parts: Iterable[tuple[Any, str]]) -> str:
    return joined(list(signed_parts(parts)))


def signed_parts(parts: Iterable[tuple[Any, str]]) -> Iterator[str]:
    """Each coefficient and name that is not zero, after its sign and a space."""
    for coefficient, name in parts:
        if is_traced(coefficient):
            yield f"+ <traced> {name}".strip()
        elif (value := complex(coefficient)).imag:
            yield f"+ ({value:.6g}) {name}".strip()
        elif value:
            size = "" if (size := f"{abs(value):.6g} ") == "1 " and name else size
            yield f"{'-' if value.real < 0 else '+'} {size}{name}".strip()


def joined(parts: Sequence[str], between: str = " ") -> str:
    text = between.join(parts) or "+ 0"
    return text[2:] if text[0] == "+" else "-" + text[2:]


def _adjoint(factor: Factor) -> Factor:
    matrix = factor.matrix
    if not is_traced(matrix):
        for name, other in ((factor.name, matrix), *factor.site._matrices.items()):
            if not is_traced(other) and np.array_equal(matrix.conj().T, other):
                return factor if other is matrix else Factor(factor.position, name, factor.site)
    return factor._replace(adjoint=not factor.adjoint)


def _is_vector(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "cross")


def _is_hamiltonian(value: Any) -> bool:
    return hasattr(value, "with_symmetries")


def as_number(value: Any) -> Any:
    """A Python number, or a traced one in the widest precision."""
    if _is_vector(value):
        raise TypeError(
            "A vector cannot stand for a number. Take a scalar product, as in S(0) @ S(1), or a "
            "component, as in S(0)[2]."
        )
    if not isinstance(value, NUMBERS):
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
    if isinstance(value, Operator):
        return value
    number = as_number(value)
    return Operator([((), Coefficient.of(number, value) if is_traced(number) else number)])
