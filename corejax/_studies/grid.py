"""Grids of couplings, and a model family evaluated on them."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._description.hamiltonian import Hamiltonian
from .._kernel.precision import real_dtype
from .._kernel.status import is_traced

Family = Callable[..., Hamiltonian]


@dataclasses.dataclass(frozen=True)
class Grid:
    """The outer product of the values of one or more couplings."""

    axes: tuple[Any, ...]
    names: tuple[str, ...] | None
    """The keywords that take the couplings, or None to pass them in order."""
    single: bool
    """Whether the user gave one bare array."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for axis in self.axes for n in axis.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, numbers: np.ndarray) -> tuple[Any, ...]:
        """The value of each coupling at the points with these flat numbers."""
        indices = np.unravel_index(numbers, [axis.size for axis in self.axes])
        return tuple(axis.ravel()[i] for axis, i in zip(self.axes, indices, strict=True))

    def labels(self, family: Family) -> tuple[str, ...]:
        """The names of the couplings: their keywords, or else the family's arguments."""
        if self.names is not None:
            return self.names
        try:
            parameters = inspect.signature(family).parameters.values()
            names = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
        except ValueError:
            names = []
        return tuple(names[i] if i < len(names) else f"x{i}" for i in range(len(self.axes)))

    def call(self, family: Family, point: tuple[Any, ...]) -> Any:
        if self.names is None:
            return call_family(family, *point)
        return call_family(family, **dict(zip(self.names, point, strict=True)))


def as_grid(grid: Any) -> Grid:
    if isinstance(grid, Mapping):
        names, values, single = tuple(grid), tuple(grid.values()), False
    elif isinstance(grid, tuple) and not all(np.isscalar(value) for value in grid):
        names, values, single = None, grid, False
    else:
        names, values, single = None, (grid,), True
    result = Grid(tuple(_as_axis(value) for value in values), names, single)
    if not values or not result.size:
        raise ValueError("The grid is empty. Give each coupling at least one value.")
    return result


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
            "a tuple, in order, or in a dict, by name."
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
            f"dict of them. Got {type(values).__name__}."
        )
    real = real_dtype()
    return axis.astype(np.result_type(real, np.complex64) if axis.dtype.kind == "c" else real)
