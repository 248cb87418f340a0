"""Kinds of site, with their operators by name."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernel.checks import as_matrix, require_square
from .expression import Factor, Operator


class Site:
    """A site with the given matrices as its operators: ``Site(n=matrix).n(0)`` acts on cell 0.

    A position is a cell, or a cell and a site within it, as in ``n(0, 1)``.
    """

    def __init__(self, **matrices: Any) -> None:
        if not matrices:
            raise ValueError("A site needs an operator, as in Site(n=matrix).")
        self._matrices = {name: as_matrix(matrix, name) for name, matrix in matrices.items()}
        size = len(next(iter(self._matrices.values())))
        for name, matrix in self._matrices.items():
            require_square(matrix, name, size, ": a site's matrices are square and of one size")

    def __getattr__(self, name: str) -> Callable[..., Operator]:
        if name.startswith("_") or name not in self._matrices:
            known = "" if name.startswith("_") else f"; it has {', '.join(self._matrices)}"
            raise AttributeError(f"{type(self).__name__} has no operator {name!r}{known}.")
        return functools.partial(self._at, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._matrices]

    def __repr__(self) -> str:
        size = len(next(iter(self._matrices.values())))
        return f"<{type(self).__name__} of {size} states: {', '.join(self._matrices)}>"

    def _at(self, name: str, *position: int) -> Operator:
        whole = all(isinstance(index, numbers.Integral) for index in position)
        if not whole or len(position) not in (1, 2) or min(position[1:], default=0) < 0:
            raise ValueError(
                f"{name} takes a cell, or a cell and a site of 0 or more within it, as plain "
                f"integers; not {position!r}."
            )
        return Operator([((Factor(tuple(map(int, position)), name, self),), 1.0)])


class _Vector(tuple[Operator, ...]):
    def __matmul__(self, other: "_Vector") -> Operator:
        return sum((a * b for a, b in zip(self, other, strict=True)), Operator())


class Spin(Site):
    """Spin ``s``, from m = s down: ``Sx``, ``Sy``, ``Sz``, and ``Sp``, ``Sm`` = Sx ± i Sy."""

    def __init__(self, s: float = 0.5) -> None:
        if not isinstance(s, numbers.Real) or not 0 < s < 1e4 or 2 * s % 1:
            raise ValueError(f"A spin must be 1/2, 1, 3/2, ..., as a plain number; not {s!r}.")
        m = np.arange(float(s), -float(s) - 1, -1)
        up = np.diag(np.sqrt(m[0] * (m[0] + 1) - m[1:] * (m[1:] + 1)), 1)
        super().__init__(Sx=(up + up.T) / 2, Sy=(up - up.T) / 2j, Sz=np.diag(m), Sp=up, Sm=up.T)

    def S(self, *position: int) -> _Vector:
        """(Sx, Sy, Sz), for products such as ``S(0) @ S(1)``."""
        return _Vector(self._at(name, *position) for name in ("Sx", "Sy", "Sz"))


class Pauli(Site):
    """Two states, with the Pauli matrices ``X``, ``Y`` and ``Z``: twice those of `Spin`."""

    def __init__(self) -> None:
        super().__init__(X=[[0, 1], [1, 0]], Y=[[0, -1j], [1j, 0]], Z=[[1, 0], [0, -1]])


class Clock(Site):
    """``n`` states k, with ``Z`` = exp(2πik/n) and the shift ``X`` from k to k + 1."""

    def __init__(self, n: int) -> None:
        if not isinstance(n, numbers.Integral) or n < 2:
            raise ValueError(f"A clock needs a whole number of 2 or more states, not {n!r}.")
        roots = np.exp(2j * np.pi * np.arange(n) / n)
        super().__init__(Z=np.diag(roots), X=np.roll(np.eye(n), 1, axis=0))
