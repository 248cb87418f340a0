"""How much of the computer's memory this process may use."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def host_bytes() -> int | None:
    """The least of all limits, or None if the system tells none."""
    return min((*_installed(), *_group_limits(), *_process_limits()), default=None)


def _installed() -> Iterator[int]:
    if hasattr(os, "sysconf"):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    elif hasattr(ctypes, "windll"):
        # MEMORYSTATUSEX begins with its own length, and its second 8 bytes are the total.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            yield status[1]


def _group_limits() -> Iterator[int]:
    """Slurm, systemd and containers limit the process's control group, or any group above it."""
    for folder, name in _group_files():
        # A group without a limit says "max", and a container hides the groups outside it.
        with contextlib.suppress(OSError, ValueError):
            yield int((folder / name).read_text())


def _group_files() -> Iterator[tuple[Path, str]]:
    lines = ["0::/", "1:memory:/"]
    with contextlib.suppress(OSError, ValueError):
        lines += _MEMBERSHIPS.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for parent in (group, *group.parents):
            if not controllers:
                yield _GROUPS / parent, "memory.max"
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / parent, "memory.limit_in_bytes"


def _process_limits() -> Iterator[int]:
    """Other batch systems set them, as ``ulimit -v`` and ``ulimit -d`` do."""
    with contextlib.suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                yield limit
