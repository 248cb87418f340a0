"""Independent jobs, dealt to the devices or the cores."""

import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .compiling import is_rehearsing
from .devices import all_devices
from .memory import usable_bytes
from .programs import program
from .threads import blas_threads, cpu_cores, safe_at_once

J = TypeVar("J")
T = TypeVar("T")
_AT_ONCE_ON_A_CPU = 4
"""XLA splits a large job over the cores itself. Others fill the time that it spends compiling."""


def spread(
    function: Callable[[J], T], jobs: Sequence[J], job_bytes: int, longest: int = 0
) -> list[T]:
    """``function`` of each job, in their order. Each has a local device as its default.

    ``longest`` is as in `safe_at_once`.
    """
    if is_rehearsing():
        return list(map(function, jobs))
    devices, config = all_devices(), jax.config
    x64, workers = config.jax_enable_x64, len(devices)  # type: ignore[attr-defined]
    if devices[0].platform == "cpu":
        room = min(usable_bytes() // (2 * job_bytes), safe_at_once(longest))
        workers = min(max(workers, min(cpu_cores(), _AT_ONCE_ON_A_CPU)), room)
    workers = max(1, min(workers, len(jobs)))

    # A job takes a device that is free, since two that each fill one must not meet.
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for number in range(max(workers, len(devices))):
        free.put(devices[number % len(devices)])

    def run(job: Any) -> T:
        device = free.get()
        try:
            with jax.default_device(device), jax.enable_x64(x64):
                return function(job)
        finally:
            free.put(device)

    # What this thread has under way runs in order, and must not count against the idle core.
    jax.block_until_ready(_nothing(np.int32(0)))
    pool = ThreadPoolExecutor(workers, "corejax-job")
    with blas_threads(cpu_cores() // workers):
        try:
            return list(pool.map(run, jobs))
        finally:
            pool.shutdown(cancel_futures=True)


@program(derivative=False)
def _nothing(x: Any) -> Any:
    return x + 1
