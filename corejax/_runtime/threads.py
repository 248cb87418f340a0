"""The cores of a CPU, and how many of them BLAS may take."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

SHORT_PRODUCT = 512
"""A product of matrices with no longer side is safe beside any other work; see `safe_at_once`."""
_limiting = threading.Lock()


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def safe_at_once(longest: int) -> int:
    """How many programs may run at once on the CPU, if they multiply matrices with such a side.

    In jaxlib 0.10.1, long products have returned wrong numbers while all of XLA's threads were
    busy, and never while one was idle. An overflowing queue of tasks is the likely cause.
    """
    return sys.maxsize if longest <= SHORT_PRODUCT else max(1, cpu_cores() - 1)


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
