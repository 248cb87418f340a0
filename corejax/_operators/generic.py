"""What is known of terms whose couplings are traced: the fixed matrices that they are a sum of.

A random sum of those has every symmetry that the terms have at all their couplings, and no other.
"""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._lattices.points import Shape
from .terms import without_trace

Monomial = tuple[int, ...]
"""A product of couplings, each by its identity; negative for its complex conjugate."""
Part = Mapping[Shape, np.ndarray]
"""One of the fixed operators."""


class Coefficient:
    """A traced number, and the polynomial in the couplings that it is."""

    __array_ufunc__ = None

    def __init__(self, value: Any, polynomial: Iterable[Any], couplings: dict[int, Any]) -> None:
        self.value, self.polynomial = value, collections.defaultdict[Monomial, complex](float)
        # While a coupling is alive, no other can take its identity.
        self._couplings = couplings
        for monomial, factor in polynomial:
            self.polynomial[tuple(sorted(monomial))] += factor

    @classmethod
    def of(cls, value: Any, coupling: Any) -> "Coefficient":
        return cls(value, [((id(coupling),), 1)], {id(coupling): coupling})

    def __add__(self, other: Any) -> "Coefficient":
        other = as_coefficient(other)
        polynomial = [*self.polynomial.items(), *other.polynomial.items()]
        return Coefficient(self.value + other.value, polynomial, self._couplings | other._couplings)

    def __mul__(self, other: Any) -> "Coefficient":
        other = as_coefficient(other)
        pairs = (
            (a + b, x * y) for a, x in self.polynomial.items() for b, y in other.polynomial.items()
        )
        return Coefficient(self.value * other.value, pairs, self._couplings | other._couplings)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Coefficient":
        return self * -1

    def conjugate(self) -> "Coefficient":
        sign = -1 if np.iscomplexobj(self.value) else 1
        pairs = (([sign * i for i in key], x.conjugate()) for key, x in self.polynomial.items())
        return Coefficient(self.value.conjugate(), pairs, self._couplings)


def as_coefficient(number: Any) -> Coefficient:
    return number if isinstance(number, Coefficient) else Coefficient(number, [((), number)], {})


def random_sum(parts: Sequence[Part], shapes: Sequence[Shape], like: Sequence[Any]) -> list[Any]:
    """Hermitian and traceless. Each part gets a weight of order one, whatever its unit."""
    rng, total = np.random.default_rng(0), [np.zeros(term.shape, complex) for term in like]
    for part in parts:
        rest = {s: without_trace(x) for s, x in part.items()}
        size = max(np.abs(x).max() for x in rest.values()) or 1
        weight = (1 + rng.random() + 1j * (1 + rng.random()) * np.iscomplexobj(like[0])) / size
        for term, shape in zip(total, shapes, strict=True):
            term += weight * rest.get(shape, 0)
    total = [term + term.conj().T for term in total]
    return [(x if np.iscomplexobj(like[0]) else x.real).astype(like[0].dtype) for x in total]
