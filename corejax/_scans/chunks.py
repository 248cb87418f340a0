"""Run one compiled function over a long batch, a chunk at a time, on every core or device."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._runtime.memory import available_bytes, format_bytes

_CPU_CHUNK = 4
_CPU_CHUNK_BYTES = 2**26
"""Heavier points go one at a time, so that even a short grid reaches every core."""
_ACCELERATOR_CHUNK = 256
_MANY_CALLS = 8
"""From here on the last call's padding matters little, and all grids share one compiled size."""
_AXIS = "points"


class Plan(NamedTuple):
    devices: tuple[Any, ...]
    chunk: int
    """Points in one compiled call, on each device."""
    workers: int
    """Calls under way at once."""

    @property
    def width(self) -> int:
        return self.chunk * len(self.devices)


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan(
    devices: Sequence[Any], points: int, point_bytes: int, chunk: int | None, memory: float | None
) -> Plan:
    """Keep as many points under way as help, within ``memory``: by default half a device's."""
    if memory is not None and point_bytes > memory:
        raise MemoryError(
            f"One point needs about {format_bytes(point_bytes)}, but memory allows "
            f"{format_bytes(int(memory))}. Raise it, or use a smaller scheme."
        )
    budget = memory or (available_bytes(devices[0]) or 2**32) // 2
    room = max(1, int(budget // point_bytes))
    if devices[0].platform != "cpu":
        devices, points = devices[: max(points, 1)], max(points, 1)
        share, widest = -(-points // len(devices)), min(room, _ACCELERATOR_CHUNK)
        calls = -(-share // widest)
        even = -(-share // calls) if calls < _MANY_CALLS else widest
        return Plan(tuple(devices), chunk or even, 1)
    # A CPU takes the points of a chunk one by one, and all CPU devices share one memory.
    chunk = chunk or max(1, min(_CPU_CHUNK, _CPU_CHUNK_BYTES // point_bytes))
    workers = min(cpu_cores(), room, -(-points // chunk)) // len(devices)
    return Plan(tuple(devices[:room]), chunk, max(1, workers))


def map_chunks(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    shared: Any,
    chunks: Iterable[tuple[Any, Any]],
    deliver: Callable[[Any, Any], None],
    plan: Plan,
) -> None:
    """For each (label, points), ``deliver(label, function(*static, shared, point) of each)``.

    The points are pytrees of NumPy arrays with ``plan.width`` rows, and so are the results. They
    are delivered from other threads, as soon as they are done.
    """
    mesh = Mesh(np.array(plan.devices), (_AXIS,))
    places = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(_AXIS))
    shared = jax.device_put(shared, places[0])

    # Rows are dealt to the devices in turn, so that a chunk that is not full reaches them all.
    dealt = np.arange(plan.width).reshape(plan.chunk, -1).T.ravel()
    back = np.argsort(dealt)

    def run(program: Callable[..., Any], label: Any, points: Any) -> None:
        deliver(label, jax.tree.map(lambda x: np.asarray(x)[back], program(shared, points)))

    pending: collections.deque[Future[None]] = collections.deque()
    with _blas_threads(plan.workers * len(plan.devices)), ThreadPoolExecutor(plan.workers) as pool:
        try:
            for label, points in chunks:
                points = jax.device_put(jax.tree.map(lambda x: x[dealt], points), places[1])
                leaves, structure = jax.tree.flatten((shared, points))
                types = tuple(
                    jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in leaves
                )
                program = _compiled(function, static, structure, types, mesh)
                pending.append(pool.submit(run, program, label, points))
                # A queue deep enough that one slow point leaves no core idle.
                if len(pending) > 4 * plan.workers:
                    pending.popleft().result()
            while pending:
                pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


@functools.lru_cache(maxsize=32)
def _compiled(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    structure: Any,
    types: tuple[Any, ...],
    mesh: Mesh,
) -> Callable[..., Any]:
    on_cpu = mesh.devices[0].platform == "cpu"

    def batched(shared: Any, points: Any) -> Any:
        one = functools.partial(function, *static, shared)
        return lax.map(one, points) if on_cpu else jax.vmap(one)(points)

    specs = PartitionSpec(), PartitionSpec(_AXIS)
    spread = jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    lowered = jax.jit(spread if mesh.size > 1 else batched).lower(
        *jax.tree.unflatten(structure, types)
    )
    # The older code generator of jaxlib 0.10 takes half the time, for a program as fast.
    older = on_cpu and jax.lib.__version__.startswith("0.10.")
    return lowered.compile({"xla_cpu_use_fusion_emitters": False} if older else None)


def _blas_threads(workers: int) -> contextlib.AbstractContextManager[Any]:
    """Share the cores among the workers: BLAS threads on top of them only compete."""
    if workers == 1:
        return contextlib.nullcontext()
    # JAX calls SciPy's LAPACK, and only a loaded library can be limited.
    import scipy.linalg  # noqa: F401

    return threadpoolctl.threadpool_limits(max(1, cpu_cores() // workers), user_api="blas")
