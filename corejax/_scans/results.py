"""What a scan returns: the result of one point, with the grid's axes in front."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from .._expansion.solution import Solution
from .._flow.result import Flow
from .._runtime.status import Reported
from .._runtime.tables import Columns, columns_of
from .._thermal.result import Curves, Thermal


class Derivatives(NamedTuple):
    energy: Array
    gap: Array
    observables: dict[str, Array]


class OnGrid(Reported):
    _first: Derivatives | None
    _second: Derivatives | None
    _axes: ClassVar[dict[str, Any] | None] = None
    """No field, since its arrays have other shapes than the rest."""

    @property
    def grid(self) -> dict[str, Any]:
        """The values of each coupling, by name, in the order of the axes; or at each point."""
        if self._axes is None:
            raise ValueError(
                "This scan has lost its grid, by passing through jit or jax.tree.map. "
                "Use the result of scan itself."
            )
        return self._axes

    @property
    def first(self) -> Derivatives:
        """The first derivatives of ``.energy``, ``.gap`` and ``.observables``, or of each curve.

        For a tuple or dict of n couplings, a last axis of n runs over them, in their order.
        """
        if self._first is None:
            raise ValueError("First derivatives were not computed. Pass derivatives=1.")
        return self._first

    @property
    def second(self) -> Derivatives:
        """The second derivatives; for n couplings, with two last axes of n."""
        if self._second is None:
            raise ValueError("Second derivatives were not computed. Pass derivatives=2.")
        return self._second

    def _derivatives(self) -> dict[str, Any]:
        return {"first": self._first, "second": self._second}

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of the grid."""
        return self.status.shape

    def _is_list(self) -> bool:
        """Whether several couplings share the one axis of a list of points."""
        return sum(map(np.ndim, (self._axes or {}).values())) > len(self._shape)

    def _columns(self) -> Columns:
        axes, shape = self._axes or {}, self.status.shape
        points: Any = map(np.ravel, axes.values())
        points = points if self._is_list() else np.meshgrid(*points, indexing="ij")
        rows = self.status.size // math.prod(self._shape)
        columns = {name: np.repeat(x, rows) for name, x in zip(axes, points, strict=True)}
        # A coupling may share its name with a result.
        own = super()._columns() | columns_of("", self._derivatives(), shape)
        return {f"grid.{n}" if n in own else n: values for n, values in columns.items()} | own


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scan(OnGrid, Flow):
    """The result of `scan`: a `Flow` whose arrays have the grid's axes in front."""

    _first: Derivatives | None = dataclasses.field(repr=False)
    _second: Derivatives | None = dataclasses.field(repr=False)


class WithBars(OnGrid):
    _errors: tuple[Any, ...]

    @property
    def first_error(self) -> Derivatives:
        """The bars of ``first``. They are NaN where unknown, as in files that lack them."""
        return self._error(0, self.first)

    @property
    def second_error(self) -> Derivatives:
        """The bars of ``second``."""
        return self._error(1, self.second)

    def _error(self, order: int, like: Derivatives) -> Derivatives:
        return self._errors[order] if self._errors else jax.tree.map(lambda x: np.nan * x, like)

    def _derivatives(self) -> dict[str, Any]:
        bars = zip(("first_error", "second_error"), self._errors, strict=False)
        return super()._derivatives() | dict(bars)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolutionScan(WithBars, Solution):
    """The same for the schemes of `solve`: a `Solution` with ``grid``, ``first`` and ``second``."""

    _first: Derivatives | None = dataclasses.field(repr=False)
    _second: Derivatives | None = dataclasses.field(repr=False)
    _errors: tuple[Derivatives, ...] = dataclasses.field(default=(), repr=False, kw_only=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ThermalScan(WithBars, Thermal):
    """And with temperatures: a `Thermal`, whose derivatives have the names of its numbers."""

    _first: Any = dataclasses.field(repr=False)
    _second: Any = dataclasses.field(repr=False)
    _errors: tuple[Curves, ...] = dataclasses.field(repr=False)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.lowest_temperature.shape


def on_grid(kind: Any, result: Any, single: bool, derivatives: Any, errors: Any = None) -> Any:
    """``result`` as a scan of that ``kind``. A ``single`` coupling needs no axis."""

    def tensors(orders: Any) -> tuple[Any, ...]:
        found = tuple(
            own if isinstance(own, Curves) else Derivatives(own.energy, own.gap, own.observables)
            for own in orders
        )
        return jax.tree.map(lambda x: x.reshape(result.status.shape), found) if single else found

    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    fields |= {} if errors is None else {"_errors": tensors(errors)}
    first, second = (*tensors(derivatives), None, None)[:2]
    return kind(**fields, _first=first, _second=second)
