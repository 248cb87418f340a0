"""Grids of couplings, and a model family evaluated on them."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._operators.hamiltonian import Hamiltonian
from .._runtime.precision import real_dtype
from .._runtime.status import is_traced
from .points import Points, column_names

Family = Callable[..., Hamiltonian]


@dataclasses.dataclass(frozen=True)
class Grid:
    """The outer product of the values of one or more couplings, or a list of points."""

    axes: tuple[Any, ...]
    names: tuple[str, ...] | None
    """The keywords that take the couplings, or None to pass them in order."""
    single: bool
    """Whether the user gave one bare array."""
    paired: bool = False
    """Whether the axes are all one, with the value of each coupling at each point."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for axis in self.axes[: 1 if self.paired else None] for n in axis.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, numbers: np.ndarray) -> tuple[Any, ...]:
        """The value of each coupling at the points with these flat numbers."""
        if self.paired:
            return tuple(axis[numbers] for axis in self.axes)
        indices = np.unravel_index(numbers, [axis.size for axis in self.axes])
        return tuple(axis.ravel()[i] for axis, i in zip(self.axes, indices, strict=True))

    def labels(self, family: Family) -> tuple[str, ...]:
        """The names of the couplings: their keywords, or else the family's arguments."""
        if self.names is not None:
            return self.names
        names = [p.name for p in _parameters(family) if p.kind <= p.POSITIONAL_OR_KEYWORD]
        return tuple(names[i] if i < len(names) else f"x{i}" for i in range(len(self.axes)))

    def call(self, family: Family, point: tuple[Any, ...]) -> Any:
        if self.names is None:
            return call_family(family, *point)
        return call_family(family, **dict(zip(self.names, point, strict=True)))


def as_grid(grid: Any, family: Family) -> Grid:
    grid = _by_name(grid, family)
    if isinstance(grid, Points):
        result = Grid(_paired(grid._columns), grid._names, False, True)
    elif isinstance(grid, Mapping):
        result = Grid(tuple(map(_as_axis, grid.values())), tuple(grid), False)
    elif isinstance(grid, tuple) and not all(np.isscalar(value) for value in grid):
        result = Grid(tuple(map(_as_axis, grid)), None, False)
    else:
        result = Grid((_as_axis(grid),), None, True)
    if not result.axes or not result.size:
        raise ValueError("The grid is empty. Give each coupling at least one value.")
    if doubt := _other_reading(grid, result, family):
        warnings.warn(f"corejax: {doubt}", RuntimeWarning, stacklevel=3)
    return result


def _by_name(grid: Any, family: Family) -> Any:
    """A table, a row of one or a list of dicts, as the points that it names."""
    parameters = _parameters(family)
    known = {parameter.name for parameter in parameters}
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters)
    columns = column_names(grid)
    if columns and (takes_any or known & set(columns) or hasattr(grid, "dtype")):
        return Points(grid)
    if isinstance(grid, list | tuple) and grid and all(isinstance(row, Mapping) for row in grid):
        return Points(grid)
    if hasattr(grid, "to_dict") and np.ndim(grid) == 1 and known & set(grid.to_dict()):
        return grid.to_dict()
    return grid


def _paired(columns: tuple[Any, ...]) -> tuple[Any, ...]:
    axes = [_as_axis(column) for column in columns]
    shapes = {axis.shape for axis in axes} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(
            f"Points needs one number for each coupling at each point, not shapes {sorted(shapes)}."
        )
    ones = np.ones(shapes.pop() if shapes else 1, bool)
    return tuple(axis * ones for axis in axes)


def _other_reading(given: Any, grid: Grid, family: Family) -> str | None:
    """What else the user may have meant, if the model could take that too."""
    parameters = _parameters(family)
    endless = any(p.kind == p.VAR_POSITIONAL for p in parameters)
    most = math.inf if endless else sum(p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    name, shape = grid.labels(family)[0], grid.axes[0].shape
    remedy = "For a list of points, pass corejax.Points(rows)."
    if grid.single:
        nested = len(shape) == 2 and any(1 < n <= most for n in shape)
        if nested or (isinstance(given, tuple) and 1 < len(given) <= most):
            return (
                f"the grid is read as {grid.size} values of {name} alone, and not as points with "
                f"several couplings each. {remedy} For every combination, pass a tuple of lists. "
                f"To keep this reading, pass {{{name!r}: values}}."
            )
    elif _is_rows(given) and 1 < len(given[0]) <= most:
        return (
            f"the grid is read as every combination of {len(given)} couplings' values, and not as "
            f"{len(given)} points. {remedy} To keep this reading, pass a tuple of lists."
        )
    return None


def _is_rows(given: Any) -> bool:
    tuples = isinstance(given, tuple) and all(isinstance(row, tuple) for row in given)
    return tuples and len({len(row) for row in given}) == 1


def _parameters(family: Family) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(family).parameters.values())
    except (TypeError, ValueError):
        return []


def call_family(family: Family, /, *args: Any, **kwargs: Any) -> Any:
    """``family`` at traced couplings, with errors that say what a family must be."""
    if not callable(family):
        raise TypeError(
            f"Expected a function from couplings to a Hamiltonian, not {type(family).__name__}. "
            "Pass the model itself, as in cj.models.ising, without calling it."
        )
    try:
        inspect.signature(family).bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(
            f"The couplings do not fit the model's arguments: {error}. Several couplings go in "
            "a tuple, in order, or in a dict, by name; a list of points goes in Points."
        ) from None
    except ValueError:
        pass  # Some callables have no signature to check.
    try:
        return family(*args, **kwargs)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "The model cannot take traced couplings. Compute with jax.numpy, not numpy or math, "
            "and use jnp.where in place of if."
        ) from error


def _as_axis(values: Any) -> Any:
    try:
        axis = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    except ValueError:
        axis = np.asarray(None)
    if axis.dtype.kind not in "biufc":
        raise TypeError(
            "A grid is an array or a list of numbers. For several couplings, pass a tuple or a "
            f"dict of them, or Points. Got {type(values).__name__}."
        )
    real = real_dtype()
    return axis.astype(np.result_type(real, np.complex64) if axis.dtype.kind == "c" else real)
