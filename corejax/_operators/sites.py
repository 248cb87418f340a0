"""Kinds of site, with their operators by name."""

import copy
import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime.checks import as_matrix, positive_integer, require_square
from .._runtime.memory import require_room
from .._runtime.status import is_traced
from .._tensors.spin import raising_of, twice_sz
from .cells import Kind
from .expression import Operator
from .factors import Factor
from .vectors import Vector


class Site:
    """A site with the given matrices as its operators: ``Site(n=matrix).n(0)`` acts on cell 0.

    A position is the cell's coordinates, and then the site within it if there are several.
    """

    _species: str | None = None
    """Sites of different species are different things, even with the same number of states."""

    def __init__(self, /, **matrices: Any) -> None:
        if not matrices:
            raise ValueError("A site needs an operator, as in Site(n=matrix).")
        self._matrices = {name: as_matrix(matrix, name) for name, matrix in matrices.items()}
        size = len(next(iter(self._matrices.values())))
        for name, matrix in self._matrices.items():
            require_square(matrix, name, size, ": a site's matrices are square and of one size")
        self._kind, self._odd_operators = Kind(size), frozenset[str]()

    def with_fermions(self, counts: Any) -> "Site":
        """The same site, with that many fermions in each state. Odd operators then anticommute."""
        return copy.copy(self)._count_fermions(counts)

    def with_cutoff(self, at_cutoff: Any) -> "Site":
        """The site, with true for each state at a cutoff. Results that reach it are flagged."""
        return copy.copy(self)._mark_cutoff(at_cutoff)

    def with_flux(self, left: Any, right: Any) -> "Site":
        """The site of a gauge theory, with a number for the flux on each state's two links.

        0 is no flux. Gauss's law is that a site's ``right`` equals the ``left`` of the next.
        """
        pairs = np.stack([self._for_each_state(side) for side in (left, right)], 1).astype(int)
        if pairs.any(axis=1).all():
            raise ValueError("Some state must have no flux on either side. Give that the number 0.")
        kinds = np.unique(pairs[pairs != 0])
        numbers = np.where(pairs, 1 + kinds.searchsorted(pairs), 0)
        site = copy.copy(self)
        site._kind = self._kind._replace(flux=tuple(map(tuple, numbers.tolist())))
        return site

    def _count_fermions(self, counts: Any) -> "Site":
        odd = self._for_each_state(counts) % 2 == 1
        if is_traced(self._matrices):
            raise TypeError("The matrices of a fermion site cannot be traced. Trace its couplings.")
        flips = odd[:, None] != odd
        for name, matrix in self._matrices.items():
            if matrix[flips].any() and matrix[~flips].any():
                raise ValueError(
                    f"{name} is partly odd and partly even in fermions. Split it in two."
                )
        self._odd_operators = frozenset(n for n, m in self._matrices.items() if m[flips].any())
        self._kind = self._kind._replace(odd=tuple(np.flatnonzero(odd).tolist()))
        return self

    def _mark_cutoff(self, at_cutoff: Any) -> "Site":
        edge = np.flatnonzero(self._for_each_state(at_cutoff))
        self._kind = self._kind._replace(edge=tuple(edge.tolist()))
        return self

    def _for_each_state(self, values: Any) -> np.ndarray:
        array = np.asarray(values)
        if array.shape != (self._kind.size,) or array.dtype.kind not in "biu":
            raise ValueError(
                f"Give a whole number, or true or false, for each of {self._kind.size} states."
            )
        return array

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
        if not whole or not 1 <= len(position) <= 4:
            raise ValueError(
                f"{name} takes a position in plain integers, as in {name}(0); not {position!r}."
            )
        return Operator([((Factor(tuple(map(int, position)), name, self),), 1.0)])


class _WithSpin(Site):
    def S(self, *position: int) -> Vector:
        """(Sx, Sy, Sz), for sums and for products such as ``S(0) @ S(1)``."""
        return Vector(self._at(name, *position) for name in ("Sx", "Sy", "Sz"))


def _require_size(states: int) -> None:
    require_room(states, np.dtype(complex), "That site", "Give it fewer states.")


def spin_matrices(up: np.ndarray) -> dict[str, np.ndarray]:
    down, z = up.conj().T, np.diag(twice_sz(up)) / 2
    return {"Sx": (up + down) / 2, "Sy": (up - down) / 2j, "Sz": z, "Sp": up, "Sm": down}


class Spin(_WithSpin):
    """Spin ``s``, from m = s down: ``Sx``, ``Sy``, ``Sz``, and ``Sp``, ``Sm`` = Sx ± i Sy."""

    _species = "spin"

    def __init__(self, s: float = 0.5) -> None:
        if not isinstance(s, numbers.Real) or not 0 < s < 1e4 or 2 * s % 1:
            raise ValueError(f"A spin must be 1/2, 1, 3/2, ..., as a plain number; not {s!r}.")
        _require_size(round(2 * s) + 1)
        super().__init__(**spin_matrices(raising_of(round(2 * s) + 1)))


class Pauli(Site):
    """Two states, with the Pauli matrices ``X``, ``Y`` and ``Z``: twice those of `Spin`."""

    _species = "spin"

    def __init__(self) -> None:
        super().__init__(X=[[0, 1], [1, 0]], Y=[[0, -1j], [1j, 0]], Z=[[1, 0], [0, -1]])


class Clock(Site):
    """``n`` states k, with ``Z`` = exp(2πik/n) and the shift ``X`` from k to k + 1."""

    def __init__(self, n: int) -> None:
        if not isinstance(n, numbers.Integral) or n < 2:
            raise ValueError(f"A clock needs a whole number of 2 or more states, not {n!r}.")
        _require_size(int(n))
        # With two states, its operators are the Pauli matrices.
        self._species = "spin" if n == 2 else "clock"
        roots = np.exp(2j * np.pi * np.arange(n) / n)
        super().__init__(Z=np.diag(roots), X=np.roll(np.eye(n), 1, axis=0))


class Fermion(Site):
    """One fermion mode, empty or full, with ``c``, ``cdag`` and ``n``."""

    _species = "fermion"

    def __init__(self) -> None:
        lower = np.diag([1.0], 1)
        super().__init__(c=lower, cdag=lower.T, n=lower.T @ lower)
        self._count_fermions([0, 1])


class Electron(_WithSpin):
    """A fermion of spin 1/2: empty, up, down and, if ``double``, cdag_up cdag_down on empty.

    It has ``c_up``, ``cdag_up``, ``n_up``, the same for down, ``n``, and the operators of `Spin`.
    Without ``double`` each factor is projected, so on one site put creation operators on the left.
    """

    _species = "electron"

    def __init__(self, double: bool = True) -> None:
        lower = np.diag([1.0], 1)
        up, down = np.kron(np.eye(2), lower), np.kron(lower, np.diag([1, -1]))
        matrices = {"n": up.T @ up + down.T @ down}
        matrices |= spin_matrices(up.T @ down)
        for name, c in (("up", up), ("down", down)):
            matrices |= {f"c_{name}": c, f"cdag_{name}": c.T, f"n_{name}": c.T @ c}
        size = 4 if double else 3
        super().__init__(**{name: matrix[:size, :size] for name, matrix in matrices.items()})
        self._count_fermions([0, 1, 1, 2][:size])


class Boson(Site):
    """The lowest ``states`` of an oscillator, whose ``frequency`` may be traced.

    It has ``a``, ``adag``, ``n``, the field ``phi`` and its momentum ``pi``. ``phi2``, ``phi4`` and
    ``pi2`` are their powers taken before the cutoff, which keeps the energy variational.
    """

    _species = "boson"

    def __init__(self, states: int, frequency: Any = 1) -> None:
        states = positive_integer(states, "states")
        _require_size(states)
        if np.ndim(frequency) or not (is_traced(frequency) or frequency > 0):
            raise ValueError(f"frequency must be one positive number, not {frequency!r}.")
        lower = np.diag(np.sqrt(np.arange(1, states + 2)), 1)
        matrices = {"a": lower, "adag": lower.T, "n": np.diag(np.arange(states + 2.0))}
        for name, power in (("phi", 1), ("phi2", 2), ("phi4", 4)):
            matrices[name] = np.linalg.matrix_power(lower + lower.T, power) / (2 * frequency) ** (
                power / 2
            )
        matrices["pi"] = 1j * (lower.T - lower) * (frequency / 2) ** 0.5
        matrices["pi2"] = -np.linalg.matrix_power(lower.T - lower, 2) * frequency / 2
        super().__init__(**{name: matrix[:states, :states] for name, matrix in matrices.items()})
        # Two, since a symmetry may keep a state out of every other level.
        self._mark_cutoff(np.arange(states) >= states - 2)


class Rotor(Site):
    """A compact U(1) variable: the flux ``E``, from ``cutoff`` down, and ``U``, which raises it."""

    _species = "rotor"

    def __init__(self, cutoff: int) -> None:
        cutoff = positive_integer(cutoff, "cutoff")
        _require_size(2 * cutoff + 1)
        flux = np.arange(cutoff, -cutoff - 1, -1)
        super().__init__(E=np.diag(flux), U=np.eye(len(flux), k=1))
        self._mark_cutoff(np.abs(flux) == cutoff)
