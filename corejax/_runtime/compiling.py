"""Compile a call with as much care as its work repays, keep it, and run it."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.extend
import numpy as np

from . import cache
from .calls import Batched, Call, Plain, Type, Types
from .devices import current_device
from .progress import doing

_HEAVY = 2**17
"""With an array of more entries, a program is worth LLVM's optimizer. Without that, it compiles
in a third of the time and runs half as fast."""
_MOST_MAPS = 50_000
"""Each compiled kernel takes memory maps, and XLA crashes at Linux's limit of 65530."""

_compiled: dict[Any, Any] = {}
_one_at_a_time = threading.RLock()


def type_of(x: Any) -> Type:
    if isinstance(x, np.ndarray | np.generic) or not hasattr(x, "dtype"):
        return np.shape(x), jax.dtypes.canonicalize_dtype(np.result_type(x))
    return x.shape, x.dtype


def run(call: Call, args: Sequence[Any]) -> Sequence[Any]:
    types, default = tuple(map(type_of, args)), current_device()
    devices = {d for x in args if getattr(x, "committed", False) for d in x.devices()}
    if len(devices) > 1:
        return _sharded(call)(*args)
    device = devices.pop() if devices else default
    on_host = device == default and device.platform == "cpu"
    if on_host and isinstance(call, Batched) and (size := call.size(types)):
        return _member_by_member(call, size, args)
    compiled = _kept(_executable, call, types, device, device != default)
    return jax.block_until_ready(compiled(*args))


def shapes_of(call: Plain, types: Types) -> tuple[Any, Types]:
    """The structure of the call's result, and the type of each array in it."""
    return _kept(_shapes, call, types)


def forget() -> None:
    """Free every compiled program, JAX's own among them."""
    _compiled.clear()
    jax.clear_caches()


def compile_lowered(lowered: Any, device: Any, optimize: bool) -> Any:
    with contextlib.suppress(OSError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPS:
            forget()
    options: dict[str, Any] = {}
    if device.platform == "cpu" and not optimize:
        options["xla_backend_optimization_level"] = 0
    # The older code generator of jaxlib 0.10 takes half the time, for a program as fast.
    if device.platform == "cpu" and jax.lib.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    # XLA does not look for Ctrl-C, but a thread that waits for it does.
    pool = ThreadPoolExecutor(1)
    job = pool.submit(lowered.compile, options)
    pool.shutdown(wait=False)
    return job.result()


def _kept(make: Callable[..., Any], *args: Any) -> Any:
    key = make, *args, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if (found := _compiled.get(key)) is None:
        with _one_at_a_time, doing("compiling", anywhere=True):
            found = _compiled[key] = _compiled.get(key) or make(*args)
    return found


def _shapes(call: Plain, types: Types) -> tuple[Any, Types]:
    def trace() -> tuple[Any, Types]:
        found = jax.eval_shape(call.nested, *(jax.ShapeDtypeStruct(*t) for t in types))
        leaves, structure = jax.tree.flatten(found)
        return structure, tuple(map(type_of, leaves))

    return cache.value((call, types), trace)


def _executable(call: Call, types: Types, device: Any, committed: bool) -> Any:
    def build() -> Any:
        place = jax.sharding.SingleDeviceSharding(device) if committed else None
        traced = jax.jit(call).trace(*(jax.ShapeDtypeStruct(*t, sharding=place) for t in types))
        optimize = (isinstance(call, Plain) and call.optimize) or _largest(
            traced.jaxpr.jaxpr
        ) > _HEAVY
        return compile_lowered(traced.lower(), device, optimize)

    return cache.executable((call, types, committed), device, build)


def _largest(jaxpr: Any) -> int:
    sizes = (math.prod(x.aval.shape) for equation in jaxpr.eqns for x in equation.outvars)
    return max([0, *sizes, *map(_largest, jax.extend.core.subjaxprs(jaxpr))])


def _member_by_member(call: Batched, size: int, args: Sequence[Any]) -> Sequence[Any]:
    """A CPU gains little from a batch, and this way no size of batch is compiled."""
    pairs = list(zip(args, call.axes, strict=True))
    columns = [
        size * [x] if a is None else list(np.moveaxis(np.asarray(x), a, 0)) for x, a in pairs
    ]
    rows = [run(call.inner, row) for row in zip(*columns, strict=True)]
    return jax.device_put([np.stack(column) for column in zip(*rows, strict=True)])


@functools.lru_cache(maxsize=64)
def _sharded(call: Call) -> Any:
    return jax.jit(call)
