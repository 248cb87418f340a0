"""The cores of a CPU, and how many of them BLAS may take."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

_limiting = threading.Lock()


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def blas_threads(most: int) -> Iterator[None]:
    """The limit holds for the whole process, so while one is in force, others are ignored."""
    with contextlib.ExitStack() as stack:
        if most < cpu_cores() and _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_libraries().limit(limits=max(1, most), user_api="blas"))
        yield


@functools.cache
def _libraries() -> Any:
    # JAX calls SciPy's LAPACK, and only a loaded library can be limited.
    import scipy.linalg  # noqa: F401

    return threadpoolctl.ThreadpoolController()
