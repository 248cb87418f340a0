"""Python functions of the numbers themselves, also under ``grad`` and ``vmap`` outside ``jit``."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
import numpy as np
from jax.interpreters import ad, batching

calls = 0
"""So far. A caller that has made one must not be compiled whole."""


def on_values(function: Callable[..., Any], *args: Any, jvp: Any = None) -> Any:
    """``function`` of pytrees of NumPy arrays, for each member of any batch.

    The shapes of its results must follow from those of its arguments. It has no derivative, unless
    a rule is given, as to ``defjvp``.
    """
    global calls
    calls += 1
    leaves, tree = jax.tree.flatten(args)
    if all(isinstance(x, np.ndarray | np.generic) for x in leaves):
        return function(*args)
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        found = function(*jax.tree.unflatten(tree, [np.asarray(x) for x in leaves]))
        structures.append(jax.tree.structure(found))
        return jax.tree.leaves(found)

    def rule(*pair: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        found, slopes = jvp(*(jax.tree.unflatten(tree, own) for own in pair))
        structures.append(jax.tree.structure(found))
        return jax.tree.leaves(found), jax.tree.leaves(slopes)

    results = _call.bind(*leaves, function=flat, rule=jvp and rule)
    return jax.tree.unflatten(structures[0], results)


def _jvp(primals: Sequence[Any], tangents: Any, *, function: Any, rule: Any) -> tuple[Any, Any]:
    if rule is not None:
        return rule(primals, list(map(ad.instantiate_zeros, tangents)))
    values = _call.bind(*primals, function=function, rule=None)
    return values, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in values]


def _batch(args: Sequence[Any], axes: Any, *, function: Any, rule: Any) -> tuple[Any, Any]:
    """The batch is taken apart on the host, since each trip to an accelerator takes its time."""
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)

    def member(x: np.ndarray, axis: int, i: int) -> Any:
        # An empty batch takes its shapes from a member of zeros.
        return x.take(i, axis) if size else x.sum(axis, x.dtype)

    def each(*arrays: Any) -> list[np.ndarray]:
        pairs = list(zip(map(np.asarray, arrays), axes, strict=True))
        rows = [
            function(*(x if a is None else member(x, a, i) for x, a in pairs))
            for i in range(max(size, 1))
        ]
        return [np.stack(column)[:size] for column in zip(*rows, strict=True)]

    def each_rule(*pair: Sequence[Any]) -> Any:
        return jax.vmap(rule, 2 * (list(axes),))(*map(list, pair))

    values = _call.bind(*args, function=each, rule=rule and each_rule)
    return values, len(values) * [0]


_call = jax.extend.core.Primitive("corejax_on_values")
_call.multiple_results = True
_call.def_impl(lambda *args, function, rule: jax.device_put(function(*args)))
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = _batch
