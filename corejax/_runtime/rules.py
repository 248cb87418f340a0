"""Derivative rules that hold inside loops too.

In reverse mode JAX drops a ``custom_jvp`` rule from the body of a ``scan`` or a ``map`` once it has
used it, so a second derivative is silently wrong. It cannot look inside a primitive.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
from jax.interpreters import ad, batching, mlir

from .status import is_traced


def with_rule(static: int = 0) -> Callable[[Any], Any]:
    """As ``jax.custom_jvp``, for a function whose first ``static`` arguments are no arrays."""

    def decorate(function: Any) -> Any:
        ruled = jax.custom_jvp(function, tuple(range(static)))

        @functools.wraps(function)
        def wrapped(*args: Any) -> Any:
            return _sealed(functools.partial(ruled, *args[:static]), *args[static:])

        wrapped.defjvp = ruled.defjvp  # type: ignore[attr-defined]
        return wrapped

    return decorate


def _sealed(function: Callable[..., Any], *args: Any, jvp: Any = None) -> Any:
    if not is_traced(args):
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = _ruled.bind(*closed.consts, *jax.tree.leaves(args), body=_Body(closed, jvp))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Body:
    def __init__(self, closed: Any, jvp: Any) -> None:
        self.jaxpr, self.constants, self.types = closed.jaxpr, len(closed.consts), closed.out_avals
        self._jvp = jvp

    def __call__(self, *args: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, args[: self.constants], *args[self.constants :])

    def jvp(self, primals: Sequence[Any], tangents: dict[int, Any]) -> tuple[Any, list[Any]]:
        """The ``tangents`` are by the number of their argument. A whole number gets None."""
        if self._jvp is not None:
            moving = {i - self.constants: x for i, x in tangents.items()}
            return self._jvp(tuple(primals[self.constants :]), moving)

        def of_moving(new: dict[int, Any]) -> list[Any]:
            return self(*(new.get(i, x) for i, x in enumerate(primals)))

        values, slopes = jax.jvp(of_moving, [{i: primals[i] for i in tangents}], [tangents])
        return values, [None if x.dtype == jax.dtypes.float0 else x for x in slopes]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, body: _Body) -> tuple[Any, Any]:
    moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    values, slopes = body.jvp(primals, moving)
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in values)
    return values, [zero if x is None else x for x, zero in zip(slopes, zeros, strict=True)]


def _batch(args: Sequence[Any], axes: Sequence[int | None], *, body: _Body) -> tuple[Any, Any]:
    # JAX's own derivative of a batched rule fails where a value is no batch and its rule's is one.
    def jvp(primals: tuple[Any, ...], tangents: dict[int, Any]) -> Any:
        return jax.vmap(body.jvp, (tuple(axes), {i: axes[i] for i in tangents}))(primals, tangents)

    values = _sealed(jax.vmap(body, tuple(axes)), *args, jvp=jvp)
    return values, len(values) * [0]


_ruled = jax.extend.core.Primitive("corejax_rule")
_ruled.multiple_results = True
_ruled.def_impl(lambda *args, body: body(*args))
_ruled.def_abstract_eval(lambda *_, body: body.types)
ad.primitive_jvps[_ruled] = _jvp
batching.primitive_batchers[_ruled] = _batch
mlir.register_lowering(_ruled, mlir.lower_fun(lambda *args, body: body(*args)))
