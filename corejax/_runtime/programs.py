"""Functions that are compiled once for each shape, whatever they are called from.

``jax.jit`` compiles a function again inside each ``grad``, ``jvp`` or ``vmap``. Here those call the
one compiled function for its value, and add one program each for its two kinds of derivative.
Inside a user's ``jit``, a program is an ordinary jitted function.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend
import numpy as np
from jax import lax
from jax.interpreters import ad, batching, mlir

from . import values as in_python
from .calls import Batched, Call, Cotangent, Plain, Tangent, Types, has_derivative, traced
from .compiling import result_types, run, shapes_of, type_of
from .precision import full_precision
from .status import is_traced

F = TypeVar("F", bound=Callable[..., Any])
_OFTEN = 200
"""Compiled whole, a flow runs twice as fast. That repays the compiling after 100 to 300 calls."""
_recent = collections.deque[tuple[Any, bool]](maxlen=4)


def program(static: int = 0, *, derivative: bool = True, optimize: int = 0) -> Callable[[F], F]:
    """As ``jax.jit``, for a function whose first ``static`` arguments are hashable.

    Its other arguments are pytrees of arrays. Without a ``derivative``, its results are constants.
    Programs on large arrays are optimized. With ``optimize=1`` all are, and with 2 the large ones
    get a code generator that is slower, but runs look-ups in tables twice as fast.
    """

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def exact(*args: Any) -> Any:
            arrays = args[static:] if derivative else lax.stop_gradient(args[static:])
            return full_precision(function)(*args[:static], *arrays)

        name = f"{function.__module__}.{function.__qualname__}"
        traced[name] = jax.jit(exact, static_argnums=range(static))

        @functools.wraps(function)
        def wrapped(*args: Any) -> Any:
            if is_staged() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                return traced[name](*args)
            leaves, tree = jax.tree.flatten(args[static:])
            call = Plain(name, args[:static], tree, derivative, optimize)
            types = tuple(map(type_of, leaves))
            return jax.tree.unflatten(shapes_of(call, types)[0], _bound(call, leaves, types))

        return wrapped

    return decorate


def driver(static: int = 0) -> Callable[[F], F]:
    """For a function that calls programs from Python. Inside ``jit``, it is one program itself.

    So it is once it has been called so often with one kind of argument that this repays compiling.
    """

    def decorate(function: Any) -> Any:
        whole, calls = program(static, optimize=1)(function), collections.Counter[Any]()

        @functools.wraps(function)
        def wrapped(*args: Any) -> Any:
            if is_staged():
                return whole(*args)
            leaves, tree = jax.tree.flatten(args[static:])
            if is_traced(leaves):
                return function(*args)
            kind, before = (args[:static], tree, tuple(map(type_of, leaves))), in_python.calls
            result = (whole if calls[kind] >= _OFTEN else function)(*args)
            calls[kind] += in_python.calls == before
            return result

        return wrapped

    return decorate


def is_staged() -> bool:
    """Whether operations are being collected, as in ``jit``, rather than run."""
    # To run an operation and see takes as long as many a program, so recent answers are kept.
    config: Any = jax.config
    state = jax.extend.core.get_opaque_trace_state(), config.eager_constant_folding
    for known, staged in tuple(_recent):
        if known == state:
            return staged
    _recent.appendleft((state, staged := isinstance(lax.iota(np.int32, 1), jax.core.Tracer)))
    return staged


def _bound(call: Call, args: Sequence[Any], types: Types | None = None) -> list[Any]:
    """Plain arrays skip JAX's dispatch, which would take longer than many programs do."""
    if any(isinstance(x, jax.core.Tracer) for x in args):
        return _program.bind(*args, call=call)
    return list(run(call, args, types))


def _abstract(*args: Any, call: Call) -> Sequence[Any]:
    return [jax.core.ShapedArray(*t) for t in result_types(call, tuple(map(type_of, args)))]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, call: Call) -> tuple[Any, Any]:
    values = _bound(call, primals)
    found = [_zero(*type_of(value)) for value in values]
    if call.derivative and not all(isinstance(t, ad.Zero) for t in tangents):
        slopes = _bound(Tangent(call, len(primals)), [*primals, *_dense(tangents)])
        found = _filled(found, values, slopes)
    return values, found


def _transpose(cotangents: Sequence[Any], *args: Any, call: Call) -> Sequence[Any]:
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return len(args) * [None]
    # Any other linear call is its own tangent at zero.
    inner, count = (call.inner, call.count) if isinstance(call, Tangent) else (call, len(args))
    point = [np.zeros(*type_of(x)) if ad.is_undefined_primal(x) else x for x in args[:count]]
    found = _bound(Cotangent(inner, count), [*point, *_dense(cotangents)])
    found = count * [None] + found if isinstance(call, Tangent) else _filled(args, point, found)
    return [x if ad.is_undefined_primal(arg) else None for x, arg in zip(found, args, strict=True)]


def _batch(args: Sequence[Any], axes: Sequence[int | None], *, call: Call) -> tuple[Any, Any]:
    values = _bound(Batched(call, tuple(axes)), args)
    return values, len(values) * [0]


@functools.cache
def _zero(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    return ad.Zero(jax.core.ShapedArray(shape, dtype).to_tangent_aval())


def _dense(tangents: Sequence[Any]) -> list[Any]:
    """Zeros are written out, so that one program serves whichever inputs have a derivative."""
    floats = (t for t in tangents if has_derivative(type_of(t)[1]))
    return [np.zeros(*type_of(t)) if isinstance(t, ad.Zero) else t for t in floats]


def _filled(blanks: Sequence[Any], values: Sequence[Any], derivatives: Sequence[Any]) -> list[Any]:
    rest, pairs = iter(derivatives), zip(blanks, values, strict=True)
    return [next(rest) if has_derivative(type_of(x)[1]) else blank for blank, x in pairs]


_program = jax.extend.core.Primitive("corejax_program")
_program.multiple_results = True
_program.def_impl(lambda *args, call: run(call, args))
_program.def_abstract_eval(_abstract)
ad.primitive_jvps[_program] = _jvp
ad.primitive_transposes[_program] = _transpose
batching.primitive_batchers[_program] = _batch
mlir.register_lowering(_program, mlir.lower_fun(lambda *args, call: call(*args)))
