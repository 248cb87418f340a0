"""Large tables, kept for the next coupling as far as memory allows."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from .devices import current_device
from .memory import usable_bytes

T = TypeVar("T")
_KEPT_BYTES = 1_500_000_000
"""And never over an eighth of the memory."""

_kept: dict[Hashable, tuple[Any, int]] = {}
_keeping = threading.Lock()


def recent(key: Hashable, make: Callable[[], T]) -> T:
    """A pytree of things with ``nbytes``, for the current device. The least recent goes first."""
    key = key, current_device()
    with _keeping:
        if (found := _kept.pop(key, None)) is not None:
            _kept[key] = found
            return found[0]
    made = make()
    with _keeping:
        _kept[key] = made, sum(x.nbytes for x in jax.tree.leaves(made))
        most = min(_KEPT_BYTES, usable_bytes() // 8)
        while sum(size for _, size in _kept.values()) > most:
            del _kept[next(iter(_kept))]
    return made
