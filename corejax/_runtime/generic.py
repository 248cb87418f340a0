"""Generic values of arrays that are being traced, from which their structure can be read.

The arithmetic that led to them is repeated on random couplings. An entry that vanishes there
vanishes at any coupling, and so does a difference of entries. Whatever is not plain arithmetic,
such as a cosine, counts as one more coupling. All is in double precision, whatever the arrays' own.

JAX has no public way to an array's history. Where this one fails, every entry is a coupling.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np

_ARITHMETIC = {
    *("add", "add_any", "sub", "neg", "mul", "div", "integer_pow", "dot_general", "reduce_sum"),
    *("conj", "real", "imag", "complex", "convert_element_type", "select_n"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "tile"),
    *("concatenate", "stack", "unstack", "split", "slice", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "scatter", "scatter-add"),
}
_COPIES = {"copy", "device_put", "stage", "stop_gradient"}
_ON_CONSTANTS = {"iota", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "rem", "sqrt", "exp"}
_MOST_COUPLINGS = 32
"""In one array. More of them are not told apart by their size."""
_HUGE = 1e40
"""A coupling of this size outweighs the rest in any unit, and its seventh power is still finite."""


class _Value(NamedTuple):
    array: Any
    constant: bool


def generic_values(arrays: Sequence[Any]) -> list[np.ndarray]:
    """NumPy arrays with every linear relation that ``arrays`` have at all their couplings.

    Each coupling gets a weight of order one in them, whatever its unit.
    """
    rng = np.random.default_rng(0)
    with contextlib.suppress(Exception), jax.core.eval_context():
        faint = _Walk(rng, 1 / _HUGE, None)
        samples = [faint.sample(arrays)]
        samples += [_Walk(rng, _HUGE, i).sample(arrays) for i in range(faint.couplings)]
        found = [np.sum(parts, axis=0) for parts in zip(*samples, strict=True)]
        if all(np.isfinite(x).all() for x in found):
            return found
    return [_random(rng, x) for x in arrays]


class _Walk:
    """One evaluation, in which the ``chosen`` coupling, or else each, has a size of ``scale``."""

    def __init__(self, rng: np.random.Generator, scale: float, chosen: int | None) -> None:
        self.rng, self.scale, self.chosen, self.couplings = rng, scale, chosen, 0
        self.known: dict[int, tuple[Any, _Value]] = {}

    def sample(self, arrays: Sequence[Any]) -> list[np.ndarray]:
        found = [_widened(self.of_array(x).array) for x in arrays]
        size = (1 + self.rng.random()) * float(max(np.abs(x).max() for x in found) or 1)
        return [x / size for x in found]

    def of_array(self, x: Any) -> _Value:
        if not isinstance(x, jax.core.Tracer):
            return _Value(x, True)
        if id(x) not in self.known:
            self.known[id(x)] = x, self._of_tracer(x)
        return self.known[id(x)][1]

    def _of_tracer(self, x: Any) -> _Value:
        if hasattr(x, "primal"):
            return self.of_array(x.primal)
        if hasattr(x, "batch_dim"):
            members = self.of_array(x.val)
            if x.batch_dim is None or not _is_float(x):
                return members if x.batch_dim is None else self._coupling(x)
            weights = 1 + self.rng.random(members.array.shape[x.batch_dim])
            rows = np.moveaxis(members.array, x.batch_dim, -1)
            return _Value((_widened(rows) * weights).sum(axis=-1), False)
        if (lowered := x.full_lower()) is not x:
            return self.of_array(lowered)
        if (equation := getattr(x, "parent", None)) is None:
            return self._coupling(x)
        inputs = [functools.partial(self.of_array, y) for y in equation.in_tracers]
        return self._of_result(equation, equation.outvars.index(x.val), inputs)

    def _of_result(
        self, equation: Any, number: int, inputs: Sequence[Callable[[], _Value]]
    ) -> _Value:
        """The ``inputs`` are evaluated only where they matter."""
        name, like = equation.primitive.name, equation.outvars[number].aval
        if name in _COPIES:
            return inputs[number]()
        if name == "jit":
            return self._of_call(equation.params["jaxpr"], number, inputs)
        if name not in _ARITHMETIC | _ON_CONSTANTS:
            return self._coupling(like)
        values = [value() for value in inputs]
        constant = all(value.constant for value in values)
        if constant or (name in _ARITHMETIC and all(c or _is_float(x) for x, c in values)):
            bind = equation.primitive.bind
            bind = bind if constant else functools.partial(_in_double, bind)
            found = bind(*(x for x, _ in values), **equation.params)
            return _Value(found[number] if equation.primitive.multiple_results else found, constant)
        if name == "select_n" and len(values) == 3 and _is_float(like):
            first, second = (_widened(x) for x, _ in values[1:])
            return _Value(first + _random(self.rng, like) * (second - first), False)
        return self._coupling(like)

    def _of_call(self, call: Any, number: int, inputs: Sequence[Callable[[], _Value]]) -> _Value:
        jaxpr = call.jaxpr
        constants = (functools.partial(self.of_array, x) for x in call.consts)
        sources: Any = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True)
        )

        def source(atom: Any) -> Callable[[], _Value]:
            literal = isinstance(atom, jax.extend.core.Literal)
            return functools.partial(_Value, atom.val, True) if literal else sources[atom]

        for equation in jaxpr.eqns:
            own = list(map(source, equation.invars))
            for i, variable in enumerate(equation.outvars):
                result = functools.partial(self._of_result, equation, i, own)
                sources[variable] = functools.cache(result)
        return source(jaxpr.outvars[number])()

    def _coupling(self, like: Any) -> _Value:
        if not _is_float(like):
            return _Value(np.zeros(like.shape, like.dtype), False)
        value = _random(self.rng, like)
        parts = value.reshape(value.size if value.size <= _MOST_COUPLINGS else 1, -1)
        for part in parts:
            part *= self.scale if self.chosen in (None, self.couplings) else 1
            self.couplings += 1
        return _Value(value, False)


def _is_float(x: Any) -> bool:
    return jax.dtypes.issubdtype(np.result_type(getattr(x, "dtype", x)), np.inexact)


def _in_double(bind: Callable[..., Any], *args: Any, **params: Any) -> Any:
    """The operation with every floating type widened, even where JAX has float64 turned off."""
    args = tuple(_widened(x) if _is_float(x) else jax.numpy.asarray(x) for x in args)
    for name in ("new_dtype", "preferred_element_type"):
        if params.get(name) is not None and _is_float(params[name]):
            params[name] = _widened(np.zeros((), params[name])).dtype
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, bind(*args, **params))


def _widened(x: Any) -> np.ndarray:
    return np.asarray(x, complex if np.iscomplexobj(x) else float)


def _random(rng: np.random.Generator, like: Any) -> np.ndarray:
    real, imaginary = 1 + rng.random((2, *like.shape))
    complex_ = np.issubdtype(like.dtype, np.complexfloating)
    return np.array(real + 1j * imaginary if complex_ else real)
