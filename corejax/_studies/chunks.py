"""Run one compiled function over a long batch, a chunk at a time, on every core."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl

from .._kernel.memory import available_bytes

_CPU_CHUNK = 4
_CPU_CHUNK_BYTES = 2**26
"""Heavier points go one at a time, so that even a short grid reaches every core."""
_ACCELERATOR_CHUNK = 256


class Plan(NamedTuple):
    chunk: int
    """Points in one compiled call."""
    workers: int
    """Calls under way at once."""


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan(device: Any, points: int, point_bytes: int, chunk: int | None) -> Plan:
    """Keep as many points under way as help, within half the device's memory."""
    on_cpu = device.platform == "cpu"
    room = max(1, (available_bytes(device) or 2**32) // 2 // point_bytes)
    widest = min(_CPU_CHUNK, _CPU_CHUNK_BYTES // point_bytes) if on_cpu else _ACCELERATOR_CHUNK
    chunk = chunk or max(1, min(room, widest))
    workers = min(cpu_cores(), room // chunk, -(-points // chunk)) if on_cpu else 1
    return Plan(chunk, max(1, workers))


def map_chunks(
    function: Callable[..., Any], static: tuple[Any, ...], chunks: Iterable[Any], workers: int
) -> Iterator[Any]:
    """``vmap(function(*static, ...))`` of each chunk, in order, as NumPy arrays.

    The chunks are pytrees of one shape, on one device.
    """
    pending: collections.deque[Future[Any]] = collections.deque()
    with _blas_threads(workers), ThreadPoolExecutor(workers) as pool:
        try:
            for chunk in chunks:
                leaves, structure = jax.tree.flatten(chunk)
                types = tuple(
                    jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in leaves
                )
                program = _compiled(function, static, structure, types)
                pending.append(pool.submit(_run, program, chunk))
                # A queue deep enough that one slow point leaves no core idle.
                if len(pending) > 4 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def _run(program: Callable[[Any], Any], chunk: Any) -> Any:
    return jax.tree.map(np.array, program(chunk))


@functools.lru_cache(maxsize=32)
def _compiled(
    function: Callable[..., Any], static: tuple[Any, ...], structure: Any, types: tuple[Any, ...]
) -> Callable[[Any], Any]:
    batched = jax.jit(jax.vmap(functools.partial(function, *static)))
    return batched.lower(jax.tree.unflatten(structure, types)).compile()


def _blas_threads(workers: int) -> contextlib.AbstractContextManager[Any]:
    """Share the cores among the workers: BLAS threads on top of them only compete."""
    if workers == 1:
        return contextlib.nullcontext()
    # JAX calls SciPy's LAPACK, and only a loaded library can be limited.
    import scipy.linalg  # noqa: F401

    return threadpoolctl.threadpool_limits(max(1, cpu_cores() // workers), user_api="blas")
