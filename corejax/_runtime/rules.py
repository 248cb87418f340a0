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


def _sealed(function: Callable[..., Any], *args: Any) -> Any:
    if not is_traced(args):
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = _ruled.bind(*closed.consts, *jax.tree.leaves(args), body=_Body(closed))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Body:
    def __init__(self, closed: Any) -> None:
        self.jaxpr, self.constants, self.types = closed.jaxpr, len(closed.consts), closed.out_avals

    def __call__(self, *args: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, args[: self.constants], *args[self.constants :])


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, body: _Body) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Any) -> list[Any]:
        new = dict(zip(moving, values, strict=True))
        return body(*(new.get(i, x) for i, x in enumerate(primals)))

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _batch(args: Sequence[Any], axes: Sequence[int | None], *, body: _Body) -> tuple[Any, Any]:
    values = _sealed(jax.vmap(body, tuple(axes)), *args)
    return values, len(values) * [0]


_ruled = jax.extend.core.Primitive("corejax_rule")
_ruled.multiple_results = True
_ruled.def_impl(lambda *args, body: body(*args))
_ruled.def_abstract_eval(lambda *_, body: body.types)
ad.primitive_jvps[_ruled] = _jvp
batching.primitive_batchers[_ruled] = _batch
mlir.register_lowering(_ruled, mlir.lower_fun(lambda *args, body: body(*args)))
