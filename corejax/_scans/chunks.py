"""Run one compiled function over a long batch, a chunk at a time, on every core or device."""

import collections
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._runtime.compiling import compile_lowered, kept_until_cleared
from .._runtime.devices import current_device, without_mesh
from .._runtime.memory import available_bytes, format_bytes
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.threads import blas_threads, cpu_cores, safe_at_once

_CPU_CHUNK = 4
_CPU_CHUNK_BYTES = 2**26
"""Heavier points go one at a time, so that even a short grid reaches every core."""
_ACCELERATOR_CHUNK = 256
_FLOW_CHUNK = 2048
"""On an H100, the Ising chain takes a fifth as long for each point as in chunks of 256."""
_SHORT_GRID = 8
"""A short grid gets a chunk so many times smaller, or a few points would take the memory of all."""
_MANY_CALLS = 8
"""From here on the last call's padding matters little, and all grids share one compiled size."""
_FEW_POINTS = 64
"""On a CPU, fewer take longer to compile as one program than to run step by step."""
_AXIS = "points"
_SPECS = PartitionSpec(), PartitionSpec(_AXIS)


class Plan(NamedTuple):
    devices: tuple[Any, ...]
    chunk: int
    """Points in one compiled call, on each device."""
    workers: int
    """Calls under way at once."""
    fused: bool = True
    """Whether a chunk is one optimized program, or uses the programs of a single call.

    Those run under ``vmap`` on an accelerator, and else point by point.
    """

    @property
    def width(self) -> int:
        return self.chunk * len(self.devices)


def plan(
    devices: Sequence[Any],
    points: int,
    point_bytes: int,
    chunk: int | None,
    memory: float | None,
    states: int = 0,
    flows: bool = False,
) -> Plan:
    """Keep as many points under way as help, within ``memory``: by default half a device's.

    The largest cluster has that many ``states``. Since ``flows`` spend nothing on padding and take
    long to compile, an accelerator has only two sizes of chunk for them.
    """
    if memory is not None and point_bytes > memory:
        raise MemoryError(
            f"One point needs about {format_bytes(point_bytes)}, but memory allows "
            f"{format_bytes(int(memory))}. Raise it, or use a smaller scheme."
        )
    budget = memory or (available_bytes(devices[0]) or 2**32) // 2
    room = max(1, int(budget // point_bytes))
    if devices[0].platform != "cpu":
        devices, points = devices[: max(points, 1)], max(points, 1)
        return Plan(tuple(devices), chunk or _wide(-(-points // len(devices)), room, flows), 1)
    # A CPU takes the points of a chunk one by one, and all CPU devices share one memory.
    chunk = chunk or max(1, min(_CPU_CHUNK, _CPU_CHUNK_BYTES // point_bytes))
    room = min(room, safe_at_once(states))
    workers = min(cpu_cores(), room, -(-points // chunk)) // len(devices)
    return Plan(tuple(devices[:room]), chunk, max(1, workers))


def _wide(share: int, room: int, flows: bool) -> int:
    """The chunk of an accelerator that gets this ``share`` of the points."""
    widest = min(room, _FLOW_CHUNK if flows else _ACCELERATOR_CHUNK)
    if flows:
        return widest // _SHORT_GRID if share * _SHORT_GRID <= widest else widest
    calls = -(-share // widest)
    return -(-share // calls) if calls < _MANY_CALLS else widest


def repays_fusing(plan: Plan, points: int) -> bool:
    return points >= _FEW_POINTS or len(plan.devices) > 1 or plan.devices[0].platform != "cpu"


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
    run = _runner(function, static, shared, plan)
    pending: collections.deque[Future[None]] = collections.deque()
    pool = ThreadPoolExecutor(plan.workers)
    # The workers fill the cores, and BLAS threads on top of them only compete.
    with blas_threads(cpu_cores() // (plan.workers * len(plan.devices))):
        try:
            for label, points in chunks:
                pending.append(
                    pool.submit(lambda own, rows: deliver(own, run(rows)), label, points)
                )
                # A queue deep enough that one slow point leaves no core idle.
                if len(pending) > 4 * plan.workers:
                    pending.popleft().result()
            while pending:
                pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def result_types(
    function: Callable[..., Any], static: tuple[Any, ...], shared: Any, sample: Any, plan: Plan
) -> Any:
    """Of one point. It runs a chunk of NaN, on which a flow spends nothing but its compiling."""
    plan = plan if plan.fused or batches(plan) else plan._replace(chunk=1)
    blank = jax.tree.map(lambda x: np.full((plan.width, *x.shape[1:]), np.nan, x.dtype), sample)
    found = _runner(function, static, shared, plan)(blank)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), found)


def _runner(
    function: Callable[..., Any], static: tuple[Any, ...], shared: Any, plan: Plan
) -> Callable[[Any], Any]:
    """From the points of a chunk to their results, in any thread."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def on(device: Any, task: Callable[..., Any], *args: Any) -> Any:
        with without_mesh(), jax.default_device(device), jax.enable_x64(x64):
            return jax.tree.map(np.asarray, task(*args))

    def run(points: Any) -> Any:
        if plan.fused and len(plan.devices) > 1:
            return on(plan.devices[0], _sharded, function, static, shared, points, plan)
        if plan.fused:
            return on(plan.devices[0], _chunk, function, static, shared, points)

        def part(first: int) -> Any:
            """The points that are dealt to one device."""
            own = jax.tree.map(lambda x: x[first :: len(plan.devices)], points)
            one = functools.partial(function, *static, shared)
            if batches(plan):
                return on(plan.devices[first], jax.vmap(one), own)
            rows = (jax.tree.map(operator.itemgetter(i), own) for i in range(plan.chunk))
            return _stacked([on(plan.devices[first], one, row) for row in rows], 0)

        if plan.devices[0].platform == "cpu":
            parts = list(map(part, range(len(plan.devices))))
        else:
            with ThreadPoolExecutor(len(plan.devices)) as pool:
                parts = list(pool.map(part, range(len(plan.devices))))
        return jax.tree.map(lambda x: x.reshape(plan.width, *x.shape[2:]), _stacked(parts, 1))

    return run


def batches(plan: Plan) -> bool:
    return plan.devices[0].platform != "cpu" and plan.chunk > 1


def _stacked(trees: Sequence[Any], axis: int) -> Any:
    return jax.tree.map(lambda *parts: np.stack(parts, axis), *trees)


@program(static=2, derivative=False, optimize=1)
def _chunk(function: Callable[..., Any], static: tuple[Any, ...], shared: Any, points: Any) -> Any:
    one = functools.partial(function, *static, shared)
    return lax.map(one, points) if current_device().platform == "cpu" else jax.vmap(one)(points)


def _sharded(
    function: Callable[..., Any], static: tuple[Any, ...], shared: Any, points: Any, plan: Plan
) -> Any:
    """Rows are dealt to the devices in turn, so that a chunk that is not full reaches them all."""
    mesh = Mesh(np.array(plan.devices), (_AXIS,))
    dealt = np.arange(plan.width).reshape(plan.chunk, -1).T.ravel()
    places = tuple(NamedSharding(mesh, spec) for spec in _SPECS)
    inputs = jax.device_put((shared, jax.tree.map(lambda x: x[dealt], points)), places)
    leaves, structure = jax.tree.flatten(inputs)
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in leaves)
    found = _compiled(function, static, structure, types, mesh)(*inputs)
    return jax.tree.map(lambda x: np.asarray(x)[np.argsort(dealt)], found)


@kept_until_cleared(32)
def _compiled(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    structure: Any,
    types: tuple[Any, ...],
    mesh: Mesh,
) -> Callable[..., Any]:
    chunk = functools.partial(_chunk, function, static)
    spread = jax.shard_map(chunk, mesh=mesh, in_specs=_SPECS, out_specs=_SPECS[1], check_vma=False)
    with doing("compiling", anywhere=True):
        lowered = jax.jit(spread).lower(*jax.tree.unflatten(structure, types))
        return compile_lowered(lowered, mesh.devices[0], optimize=1).result()
