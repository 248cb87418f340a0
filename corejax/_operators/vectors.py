"""Vectors of operators, such as a spin, that add and multiply as on paper."""

import numbers
from typing import Any

import jax
import numpy as np

from .expression import Operator, total


class Vector(tuple[Operator, ...]):
    """Operators as the components of a vector. Get one from a site, as in ``spin.S(0)``.

    Vectors add, and are multiplied by numbers and operators. ``@`` is the scalar product, also
    with a vector or a matrix of numbers, and `cross` the vector product.
    """

    # So that NumPy's arrays and numbers leave their products with a vector to it.
    __array_priority__ = 1000

    def __add__(self, other: Any) -> "Vector":
        # Python's sum starts from 0.
        if isinstance(other, numbers.Number) and other == 0:
            return self
        return Vector(a + b for a, b in zip(self, self._components(other), strict=True))

    __radd__ = __add__

    def __pos__(self) -> "Vector":
        return self

    def __neg__(self) -> "Vector":
        return self * -1

    def __sub__(self, other: Any) -> "Vector":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "Vector":
        return -self + other

    def __mul__(self, other: Any) -> "Vector":
        return Vector(a * b for a, b in zip(self, self._factors(other), strict=True))

    def __rmul__(self, other: Any) -> "Vector":
        return Vector(b * a for a, b in zip(self, self._factors(other), strict=True))

    def __truediv__(self, other: Any) -> "Vector":
        return Vector(a / b for a, b in zip(self, self._factors(other), strict=True))

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return self * other
        rows = self._components(other)
        if _is_sequence(rows[0]):
            return Vector(self @ column for column in zip(*rows, strict=True))
        return total(a * b for a, b in zip(self, rows, strict=True))

    def __rmatmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return other * self
        if _is_sequence(other) and len(other) and _is_sequence(other[0]):
            return Vector(map(self.__rmatmul__, other))
        return total(b * a for a, b in zip(self, self._components(other), strict=True))

    def __pow__(self, power: int) -> Operator:
        if not isinstance(power, numbers.Integral) or power % 2:
            raise ValueError(f"A vector has even powers, those of v @ v; not {power!r}.")
        return (self @ self) ** (power // 2)

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return Vector(part) if isinstance(index, slice) else part

    def cross(self, other: Any) -> "Vector":
        """The vector product, with this vector's operators on the left."""
        if len(self) != 3:
            raise ValueError(f"A cross product needs three components, not {len(self)}.")
        b = self._components(other)
        return Vector(self[i] * b[j] - self[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1)))

    def dagger(self) -> "Vector":
        """The Hermitian conjugate of each component."""
        return Vector(a.dagger() for a in self)

    def _components(self, other: Any) -> list[Any]:
        if not _is_sequence(other):
            raise TypeError(
                f"Expected a vector of {len(self)} components, not {type(other).__name__}. Take a "
                "scalar product first, as in S(0) @ S(1), or a component, as in S(0)[2]."
            )
        if len(other) != len(self):
            raise ValueError(f"The vectors have {len(self)} and {len(other)} components.")
        return list(other)

    def _factors(self, other: Any) -> list[Any]:
        """One for each component, from a number, an operator or a vector of numbers."""
        if isinstance(other, Vector):
            raise TypeError("Two vectors multiply as S(0) @ S(1), or as S(0).cross(S(1)).")
        return self._components(other) if _is_sequence(other) else len(self) * [other]


def _is_sequence(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.ndim > 0
    return isinstance(value, tuple | list)
