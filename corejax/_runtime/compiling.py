"""Compile a call with as much care as its work repays, keep it, and run it."""

import contextlib
import contextvars
import functools
import gc
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.extend
import numpy as np

from . import cache
from .calls import Batched, Call, Cotangent, Plain, Type, Types
from .devices import current_device, without_mesh
from .progress import doing
from .threads import cpu_cores

_HEAVY = 2**17
"""With an array of more entries, a program is worth LLVM's optimizer. Without that, it compiles
in a third of the time and runs half as fast."""
_SPLIT = 2**20
"""Up to this many entries, to split a loop over threads costs more than it gains."""
_MOST_MAPS = 50_000
"""Each compiled kernel takes memory maps, and XLA crashes at Linux's limit of 65530."""
_MAPS_A_PROGRAM = 3000
"""At most. To count the maps takes as long as to compile a small program, so it is done rarely."""
_LEVEL, _SKIPPED = "xla_backend_optimization_level", "xla_disable_hlo_passes"

_maps_at_most = _MOST_MAPS
_one_at_a_time = threading.RLock()
_rehearsing = contextvars.ContextVar("rehearsing", default=False)
_compilers = ThreadPoolExecutor(cpu_cores(), "corejax-compile")
"""XLA works there while Python traces on. It ignores Ctrl-C, but a waiting thread does not."""


def kept_until_cleared(most: int) -> Callable[[Any], Any]:
    """As ``functools.lru_cache``, for programs: ``jax.clear_caches()`` frees them with its own."""

    def decorate(function: Any) -> Any:
        cached = functools.lru_cache(most)(function)
        jax.extend.backend.register_backend_cache(cached, "corejax")
        return cached

    return decorate


@kept_until_cleared(1)
def _compiled() -> dict[Any, Any]:
    return {}


def type_of(x: Any) -> Type:
    """Of an array, a number, a tracer or an abstract value."""
    if (known := getattr(x, "aval", None)) is not None:
        return known.shape, known.dtype
    x = x if hasattr(x, "dtype") else np.asarray(x)
    return x.shape, jax.dtypes.canonicalize_dtype(x.dtype)


def run(call: Call, args: Sequence[Any], types: Types | None = None) -> Sequence[Any]:
    types, default = types or tuple(map(type_of, args)), current_device()
    committed = [] if _has_one_device() else [x for x in args if getattr(x, "committed", False)]
    devices = {d for x in committed if not _is_everywhere(x) for d in x.devices()}
    if len(devices) > 1:
        return _sharded(call)(*args)
    device = devices.pop() if devices else default
    if any(map(_is_everywhere, committed)):
        with without_mesh():
            args = [_copy_on(device, x) if _is_everywhere(x) else x for x in args]
    on_host = device == default and device.platform == "cpu"
    if on_host and isinstance(call, Batched) and (size := call.size(types)):
        return _member_by_member(call, size, args)
    job = _kept(_executable, call, types, device, device != default)
    if is_rehearsing():
        return [np.zeros(*t) for t in result_types(call, types)]
    return finished(job)(*args)


def _is_everywhere(x: Any) -> bool:
    """Whether several devices each hold all of it, as they do any array made under a mesh."""
    return isinstance(x, jax.Array) and x.is_fully_replicated and len(x.devices()) > 1


def _copy_on(device: Any, x: jax.Array) -> jax.Array:
    return jax.device_put(x.addressable_data(0), device)


@functools.cache
def _has_one_device() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def finished(job: Future[Any]) -> Any:
    if job.done():
        return job.result()
    with doing("compiling", anywhere=True):
        return job.result()


def rehearse(function: Callable[..., Any], static: tuple[Any, ...], *args: Any) -> None:
    """Run it on no numbers, once for each kind of argument, to compile its programs together."""
    leaves, tree = jax.tree.flatten(args)
    key = function, static, tree, tuple((type_of(x), type(x)) for x in leaves), current_device()
    if key not in _compiled():
        _compiled()[key] = True
        token = _rehearsing.set(True)
        try:
            function(*static, *args)
        finally:
            _rehearsing.reset(token)


def is_rehearsing() -> bool:
    return _rehearsing.get()


def result_types(call: Call, types: Types) -> Types:
    return call.results(types, lambda plain, own: shapes_of(plain, own)[1])


def shapes_of(call: Plain, types: Types) -> tuple[Any, Types]:
    """The structure of the call's result, and the type of each array in it."""
    return _kept(_shapes, call, types)


def make_room(most: int = _MOST_MAPS) -> None:
    """Free every compiled program, JAX's own among them, if the process has more memory maps."""
    global _maps_at_most
    _maps_at_most += _MAPS_A_PROGRAM
    if _maps_at_most <= most:
        return
    with contextlib.suppress(OSError):
        _maps_at_most = Path("/proc/self/maps").read_bytes().count(b"\n")
        if _maps_at_most > most:
            jax.clear_caches()


def compile_lowered(lowered: Any, device: Any, optimize: int, split: bool = True) -> Future[Any]:
    options: dict[str, Any] = {}
    if device.platform == "cpu":
        # Higher levels take longer and give nothing faster. Programs are compiled side by side, so
        # to split a small one over threads only costs time and memory maps.
        options[_LEVEL] = min(optimize, 1)
        options |= {} if optimize else {"xla_cpu_parallel_codegen_split_count": 1}
        options |= {} if split else {_SKIPPED: "cpu-parallel-task-assigner"}
    for name in _LEVEL, _SKIPPED:
        if name in os.environ.get("XLA_FLAGS", ""):
            options.pop(name, None)
    # The older code generator of jaxlib 0.10 takes half the time, for most programs as fast.
    if device.platform == "cpu" and optimize < 2 and jax.lib.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return _compilers.submit(lowered.compile, options)


def _kept(make: Callable[..., Any], *args: Any) -> Any:
    key = make, *args, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if (found := _compiled().get(key)) is None:
        compiling = doing("compiling", anywhere=True)
        with _one_at_a_time, compiling, _without_collecting(), without_mesh():
            found = _compiled()[key] = _compiled().get(key) or make(*args)
    return found


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many lasting objects, through which Python's collector would search in vain."""
    with contextlib.ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield


def _shapes(call: Plain, types: Types) -> tuple[Any, Types]:
    def trace() -> tuple[Any, Types]:
        found = jax.eval_shape(call.nested, *(jax.ShapeDtypeStruct(*t) for t in types))
        leaves, structure = jax.tree.flatten(found)
        return structure, tuple(map(type_of, leaves))

    return cache.value((call, types), trace)


def _executable(call: Call, types: Types, device: Any, committed: bool) -> Future[Any]:
    def build(name: str) -> Future[Any]:
        def function(*args: Any) -> list[Any]:
            return call(*args)

        function.__name__ = name
        place = jax.sharding.SingleDeviceSharding(device) if committed else None
        traced = jax.jit(function).trace(*(jax.ShapeDtypeStruct(*t, sharding=place) for t in types))
        largest = _largest(traced.jaxpr.jaxpr)
        # A gradient runs back through each step once, where a search or a scan runs many flows.
        heavy = largest > _HEAVY * (8 if isinstance(call, Cotangent) else 1)
        asked = call.optimize if isinstance(call, Plain) else 0
        optimize = max(asked, 1) if heavy else min(asked, 1)
        return compile_lowered(traced.lower(), device, optimize, largest > _SPLIT)

    make_room()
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


@kept_until_cleared(64)
def _sharded(call: Call) -> Any:
    return jax.jit(call)
