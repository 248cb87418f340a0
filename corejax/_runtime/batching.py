"""Branches that stay branches under vmap, where ``lax.cond`` would run both sides."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .compiling import is_rehearsing
from .devices import current_device
from .precision import full_precision
from .programs import is_staged, program
from .status import is_traced

_GROUPS_A_BATCH = 8


@custom_vmap
def any_in_batch(condition: Array) -> Array:
    """Whether ``condition`` holds for any member of the enclosing vmaps."""
    return jnp.any(condition)


@any_in_batch.def_vmap
def _any_in_batch_rule(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return any_in_batch(condition), False


def possibly(condition: Array) -> bool:
    """False only if ``condition`` is known to fail, for every member of any batch."""
    if is_rehearsing():
        return True
    if is_traced(condition) and not is_staged():
        condition = any_in_batch(condition)
    return is_traced(condition) or bool(condition)


def select(condition: Array, first: Any, second: Any) -> Any:
    """``jnp.where`` for pytrees."""
    if is_traced(condition):
        return _select(condition, first, second)
    return first if condition else second


@program()
def _select(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


@program(derivative=False)
def constant(tree: Any) -> Any:
    """``lax.stop_gradient``, which outside ``jit`` would compile a program for each array."""
    return tree


def group_size(batch: int) -> int:
    """How many members of a batch go through a branch together.

    A CPU solves a batch of matrices one by one in any case, and jaxlib 0.10 can deadlock
    on concurrent batched LAPACK calls. An accelerator wants wide calls.
    """
    return 1 if current_device().platform == "cpu" else -(-batch // _GROUPS_A_BATCH)


def lazy_switch(index: Array, branches: Sequence[Callable[[Any], Any]], operand: Any) -> Any:
    """``branches[index](operand)``, or zeros if ``index`` is -1. It has no derivative.

    Under vmap each member of the batch runs its own branch alone. The branches must get
    every traced value through ``operand``.
    """
    branches = [jax.jit(full_precision(branch)) for branch in branches]
    operand = lax.stop_gradient(operand)
    shapes = jax.eval_shape(branches[0], operand)

    def zeros(*batch: int) -> Any:
        return jax.tree.map(lambda s: jnp.zeros(batch + s.shape, s.dtype), shapes)

    @custom_vmap
    def single(index: Array, operand: Any) -> Any:
        return lax.switch(index + 1, [lambda _: zeros(), *branches], operand)

    @custom_vmap
    def many(index: Array, operand: Any) -> Any:
        result = zeros(len(index))
        for number, branch in enumerate(branches):
            result = _fill(result, index == number, branch, operand)
        return result

    def rule(depth: int, size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        """Merge the new batch axis with the ``depth`` that are there, and call ``many``."""
        args = jax.tree.map(
            lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *x.shape)),
            args,
            tuple(batched),
        )
        axes = args[0].shape
        flat = jax.tree.map(lambda x: x.reshape(args[0].size, *x.shape[depth + 1 :]), args)
        result = jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), many(*flat))
        return result, jax.tree.map(lambda _: True, result)

    single.def_vmap(functools.partial(rule, 0))
    many.def_vmap(functools.partial(rule, 1))
    return single(index, operand)


def only_if(condition: Array, function: Callable[[Any], Any], operand: Any) -> Any:
    """``function(operand)`` where ``condition`` holds, else zeros, as in `lazy_switch`."""
    return lazy_switch(condition.astype(jnp.int32) - 1, [function], operand)


def _fill(result: Any, wanted: Array, function: Callable[[Any], Any], operand: Any) -> Any:
    """Write ``function`` of the ``wanted`` members into ``result``, a group at a time."""
    width = group_size(len(wanted))
    # A last group that is not full repeats the first wanted member.
    (members,) = jnp.nonzero(wanted, size=len(wanted) + width, fill_value=jnp.argmax(wanted))

    def run(group: Array, result: Any) -> Any:
        rows = (
            members[group] if width == 1 else lax.dynamic_slice(members, [group * width], [width])
        )
        call = function if width == 1 else jax.vmap(function)
        values = call(jax.tree.map(lambda x: x[rows], operand))
        return jax.tree.map(lambda old, new: old.at[rows].set(new), result, values)

    return lax.fori_loop(0, -(-wanted.sum() // width), run, result)
