"""How much of the computer's memory this process may use."""

import contextlib
import ctypes
import functools
import os
import time
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_REREAD = 5
"""Seconds. To read the groups takes a millisecond, and a call may ask dozens of times."""


def host_bytes() -> int | None:
    """The least of all limits, or None if the system tells none."""
    groups = _group_limits(_GROUPS, _MEMBERSHIPS, time.monotonic() // _REREAD)
    return min((*_installed(), *groups, *_process_limits()), default=None)


def _installed() -> Iterator[int]:
    if hasattr(os, "sysconf"):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    elif hasattr(ctypes, "windll"):
        # MEMORYSTATUSEX begins with its own length, and its second 8 bytes are the total.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            yield status[1]


@functools.lru_cache(maxsize=1)
def _group_limits(root: Path, memberships: Path, period: float) -> list[int]:
    """Slurm, systemd and containers limit the process's control group, or any group above it."""
    limits = []
    for folder, name in _group_files(root, memberships):
        # A group without a limit says "max", and a container hides the groups outside it.
        with contextlib.suppress(OSError, ValueError):
            limits.append(int((folder / name).read_text()))
    return limits


def _group_files(root: Path, memberships: Path) -> Iterator[tuple[Path, str]]:
    lines = ["0::/", "1:memory:/"]
    with contextlib.suppress(OSError, ValueError):
        lines += memberships.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for parent in (group, *group.parents):
            if not controllers:
                yield root / parent, "memory.max"
            elif "memory" in controllers.split(","):
                yield root / "memory" / parent, "memory.limit_in_bytes"


def _process_limits() -> Iterator[int]:
    """Other batch systems set them, as ``ulimit -v`` and ``ulimit -d`` do."""
    with contextlib.suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                yield limit
