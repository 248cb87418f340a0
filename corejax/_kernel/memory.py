"""Refuse a matrix that cannot be diagonalized here, before anything is allocated."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .devices import current_device

_COPIES = 6
"""The matrix, its eigenvectors twice over, and the eigensolver's workspace."""
_LARGEST_EIGH = 32766
"""Above this, the size of LAPACK's workspace overflows its 32-bit integer."""


def dense_bytes(states: int, dtype: np.dtype) -> int:
    return _COPIES * states**2 * np.dtype(dtype).itemsize


def available_bytes(device: Any) -> int | None:
    """The memory of a device, or None if the system does not tell."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    limits = []
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits, default=None)


def require_room(states: int, dtype: np.dtype, what: str, remedy: str) -> None:
    needed = dense_bytes(states, dtype)
    require_bytes(needed, states, what, remedy)
    if states > _LARGEST_EIGH:
        limit = f"the dense eigensolver stops at {_LARGEST_EIGH} states"
        _refuse(what, states, needed, limit, remedy)


def require_bytes(needed: int, states: int, what: str, remedy: str) -> None:
    available = available_bytes(current_device())
    if available is not None and needed > available:
        _refuse(what, states, needed, f"this device has {format_bytes(available)}", remedy)


def _refuse(what: str, states: int, needed: int, limit: str, remedy: str) -> None:
    raise MemoryError(
        f"{what} has {_format_count(states)} states and would need about "
        f"{format_bytes(needed)}, but {limit}. {remedy}"
    )


def format_bytes(count: int) -> str:
    for power, unit in ((6, "MB"), (9, "GB"), (12, "TB"), (15, "PB")):
        if count < 10 ** (power + 3):
            return f"{count / 10**power:.1f} {unit}"
    return f"{_format_count(count)} bytes"


def _format_count(count: int) -> str:
    return str(count) if count < 10**12 else f"10^{math.log10(count):.0f}"
