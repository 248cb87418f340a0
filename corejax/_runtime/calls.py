"""What is compiled: a program, its derivatives or a batch of it, as a function of flat arrays.

Each is a plain value, so that it can name a compiled program in memory and on disk.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .precision import full_precision

Type = tuple[tuple[int, ...], np.dtype]
"""The shape and the dtype of an array."""
Types = tuple[Type, ...]
Results = Callable[["Plain", Types], Types]

traced: dict[str, Any] = {}
"""Each program as a jitted function, by its name."""


@functools.cache
def has_derivative(dtype: np.dtype) -> bool:
    return jax.dtypes.issubdtype(dtype, np.inexact)


@dataclasses.dataclass(frozen=True)
class Plain:
    name: str
    static: tuple[Any, ...]
    tree: Any
    derivative: bool
    optimize: int

    def __call__(self, *args: Any) -> list[Any]:
        return jax.tree.leaves(self.nested(*args))

    def nested(self, *args: Any) -> Any:
        return traced[self.name](*self.static, *jax.tree.unflatten(self.tree, args))

    def results(self, types: Types, of_plain: Results) -> Types:
        return of_plain(self, types)


@dataclasses.dataclass(frozen=True)
class Tangent:
    """From ``count`` arguments and then their tangents, the tangents of the results."""

    inner: "Call"
    count: int
    derivative = True

    @full_precision
    def __call__(self, *args: Any) -> list[Any]:
        function, point = _in_floats(self.inner, args[: self.count])
        return jax.jvp(function, point, args[self.count :])[1]

    def results(self, types: Types, of_plain: Results) -> Types:
        found = self.inner.results(types[: self.count], of_plain)
        return tuple(t for t in found if has_derivative(t[1]))


@dataclasses.dataclass(frozen=True)
class Cotangent:
    """From ``count`` arguments and then the results' cotangents, those of the arguments."""

    inner: "Call"
    count: int
    derivative = True

    @full_precision
    def __call__(self, *args: Any) -> list[Any]:
        function, point = _in_floats(self.inner, args[: self.count])
        return list(jax.vjp(function, *point)[1](list(args[self.count :])))

    def results(self, types: Types, of_plain: Results) -> Types:
        return tuple(t for t in types[: self.count] if has_derivative(t[1]))


@dataclasses.dataclass(frozen=True)
class Batched:
    """Over an axis of each argument, or None. The results have it in front."""

    inner: "Call"
    axes: tuple[int | None, ...]

    @property
    def derivative(self) -> bool:
        return self.inner.derivative

    @full_precision
    def __call__(self, *args: Any) -> list[Any]:
        return jax.vmap(self.inner, self.axes)(*args)

    def size(self, types: Types) -> int:
        return next(
            t[0][axis] for t, axis in zip(types, self.axes, strict=True) if axis is not None
        )

    def results(self, types: Types, of_plain: Results) -> Types:
        own = tuple(
            (tuple(n for i, n in enumerate(shape) if i != axis), dtype)
            for (shape, dtype), axis in zip(types, self.axes, strict=True)
        )
        found = self.inner.results(own, of_plain)
        return tuple(((self.size(types), *shape), dtype) for shape, dtype in found)


Call = Plain | Tangent | Cotangent | Batched


def _in_floats(call: Call, args: Sequence[Any]) -> tuple[Callable[..., list[Any]], tuple[Any, ...]]:
    """The call from floats to floats, with its integers held fixed; and its own floats."""

    def function(*floats: Any) -> list[Any]:
        rest = iter(floats)
        found = call(*(next(rest) if has_derivative(x.dtype) else x for x in args))
        return [x for x in found if has_derivative(x.dtype)]

    return function, tuple(x for x in args if has_derivative(x.dtype))
