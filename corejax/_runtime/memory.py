"""Refuse a matrix that cannot be diagonalized here, before anything is allocated."""

import math
from typing import Any

import numpy as np

from .devices import current_device
from .host_memory import host_bytes

_COPIES = 6
"""The matrix, its eigenvectors twice over, and the eigensolver's workspace."""
_LARGEST_EIGH = 32766
"""Above this, the size of LAPACK's workspace overflows its 32-bit integer."""
_COUNTED_SITES = 10_000
"""More sites are sized as this many, since even their number of states is costly."""
_LARGEST_POWER = 1000
"""A count beyond this power of ten may be such a stand-in, and is not shown."""
_UNKNOWN_BYTES = 2**38
"""What a machine is taken to have if it does not tell."""


def dense_bytes(states: int, dtype: np.dtype) -> int:
    return _COPIES * states**2 * np.dtype(dtype).itemsize


def count_states(dimension: int, sites: int) -> int:
    return dimension ** min(sites, _COUNTED_SITES)


def available_bytes(device: Any) -> int | None:
    """The memory of a device that this process may use, or None if the system does not tell."""
    return int((device.memory_stats() or {}).get("bytes_limit") or 0) or host_bytes()


def require_room(states: int, dtype: np.dtype, what: str, remedy: str) -> None:
    needed = dense_bytes(states, dtype)
    require_bytes(needed, states, what, remedy)
    if states > _LARGEST_EIGH:
        limit = f"the dense eigensolver stops at {_LARGEST_EIGH} states"
        _refuse(what, states, needed, limit, remedy)


def require_bytes(needed: int, states: int, what: str, remedy: str, on_host: bool = False) -> None:
    """Work that NumPy or SciPy does is ``on_host``, whichever device JAX uses."""
    if needed > (available := usable_bytes(on_host)):
        owner = "this machine" if on_host else "this device"
        _refuse(what, states, needed, f"{owner} has {format_bytes(available)}", remedy)


def usable_bytes(on_host: bool = False) -> int:
    return (host_bytes() if on_host else available_bytes(current_device())) or _UNKNOWN_BYTES


def _refuse(what: str, states: int, needed: int, limit: str, remedy: str) -> None:
    size = f"{format_count(states)} states and would need about {format_bytes(needed)}"
    if states > 10**_LARGEST_POWER:
        size = f"over 10^{_LARGEST_POWER} states"
    raise MemoryError(f"{what} has {size}, but {limit}. {remedy}")


def format_bytes(count: int) -> str:
    for power, unit in ((6, "MB"), (9, "GB"), (12, "TB"), (15, "PB")):
        if count < 10 ** (power + 3):
            return f"{count / 10**power:.1f} {unit}"
    return f"{format_count(count)} bytes"


def format_count(count: int) -> str:
    return str(count) if count < 10**12 else f"10^{math.log10(count):.0f}"
