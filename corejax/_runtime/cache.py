"""Compiled programs, kept on disk from one process to the next.

JAX's own cache finds a program by its traced text, and tracing is half of the wait. This one finds
it by its name and its shapes, in a folder for each state of the source, of JAX and of the machine.
"""

import contextlib
import copyreg
import functools
import hashlib
import importlib
import os
import pickle
import platform
import re
import uuid
import zlib
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .devices import current_device
from .drafts import replacing

T = TypeVar("T")
_folder: Path | None = None


def cache_programs(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk from now on, and use those that are there. Returns the folder.

    The default is ``corejax`` in ``XDG_CACHE_HOME``, or in ``~/.cache``. What lies there is run as
    code, so nobody else may be able to write to it. It can be deleted at any time.
    """
    global _folder
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "corejax")
    root = Path(folder).expanduser().absolute()
    own = root / _processor()
    for path in (root, own):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(path):
            raise PermissionError(
                f"Programs in {path} are run as code, so you and nobody else must be able to "
                "write to it. Pass a folder of your own, with mode 700."
            )
    quieten_xla()
    _keep_layout_unique()
    _remove_damaged_entries(own)
    _folder = own
    # This serves what users compile with jax.jit.
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(own))
        # Building a model takes dozens of small programs, and JAX keeps only slow ones by default.
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return root


def value(key: Any, make: Callable[[], T]) -> T:
    key = "value", key, current_device().platform
    if (found := _read(key)) is None:
        _write(_path(key), key, found := make())
    return found


def executable(key: Any, device: Any, start: Callable[[str], Future[Any]]) -> Future[Any]:
    """The compiled program from its file, or else from the job that ``start`` gives a name."""
    key = "executable", key, device.client.platform_version, device.device_kind, device.id
    job: Future[Any] = Future()
    if (found := _read(key)) is not None:
        with contextlib.suppress(Exception):
            _link_lapack(device)
            text, inputs, outputs = found
            job.set_result(deserialize_and_load(text, inputs, outputs, device.client, [device]))
            return job
    if (path := _path(key)) is None:
        return start("corejax")

    def keep(compiling: Future[Any]) -> None:
        if (error := compiling.exception()) is not None:
            return job.set_exception(error)
        # XLA cannot serialize a sort that has run, so nobody gets the program before that is done.
        packed = None
        with contextlib.suppress(Exception):
            packed = serialize(compiling.result())
        job.set_result(compiling.result())
        if packed is not None:
            _write(path, key, packed)

    # A program that JAX has found in its own cache is written without its code, and fails when it
    # is run. Under a new name, JAX finds nothing.
    start(f"corejax_{uuid.uuid4().hex}").add_done_callback(keep)
    return job


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    others = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return not others and os.access(folder, os.W_OK)


def _read(key: Any) -> Any:
    """None if the file is missing or damaged, which only costs time."""
    if path := _path(key):
        with contextlib.suppress(Exception):
            stored, content = pickle.loads(zlib.decompress(path.read_bytes()))
            # Two keys may print alike.
            return content if stored == key else None
    return None


def _write(path: Path | None, key: Any, content: Any) -> None:
    if path:
        with contextlib.suppress(Exception):
            path.parent.mkdir(mode=0o700, exist_ok=True)
            with replacing(path) as draft:
                draft.write_bytes(zlib.compress(pickle.dumps((key, content)), 1))


def _remove_damaged_entries(folder: Path) -> None:
    """Of JAX's own cache, which would warn of them in every run and never write them again.

    Only those are read that have changed since the last look, whose time an empty file keeps.
    """
    stamp = folder / "checked"
    with contextlib.suppress(OSError), replacing(stamp):
        last = stamp.stat().st_mtime if stamp.exists() else 0
        for path in folder.glob("*-cache"):
            with contextlib.suppress(FileNotFoundError):
                if path.stat().st_ctime >= last and not _unpacks(path.read_bytes()):
                    path.unlink()


def _unpacks(data: bytes) -> bool:
    """With one of the modules that JAX compresses with, depending on which is installed."""
    for module in ("zlib", "compression.zstd", "zstandard"):
        with contextlib.suppress(Exception):
            return bool(importlib.import_module(module).decompress(data))
    return False


def _path(key: Any) -> Path | None:
    config: Any = jax.config
    if _folder is None or not config.jax_enable_compilation_cache:
        return None
    text = re.sub(r" at 0x\w+", "", repr((key, config.jax_enable_x64, os.environ.get("XLA_FLAGS"))))
    return _folder / _versions() / hashlib.sha256(text.encode()).hexdigest()[:32]


@functools.cache
def _link_lapack(device: Any) -> None:
    """JAX does that when it first lowers a call to it. A loaded program would crash without."""
    with jax.default_device(device):
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _keep_layout_unique() -> None:
    """JAX 0.12 unpickles its default layout as another, which no cotangent then matches."""
    if (default := _default_layout()) is not None:
        copyreg.pickle(
            type(default), lambda x: (_default_layout, ()) if x is default else x.__reduce_ex__(4)
        )


def _default_layout() -> Any:
    return getattr(jax.core.ShapedArray((), np.float32), "layout", None)


@functools.cache
def _versions() -> str:
    """A name for our source, to its last letter, and for what turns it into programs."""
    versions = jax.__version__, jax.lib.__version__, np.__version__, platform.python_version()
    digest = hashlib.sha256(repr(versions).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _processor() -> str:
    """A name for its instruction set: the nodes of a cluster may share a home and differ in it."""
    text = platform.machine()
    with contextlib.suppress(OSError, ValueError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        text += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{zlib.crc32(text.encode()):08x}"


def quieten_xla() -> None:
    """Stop XLA's own log, unless the user has set its level. Failures still raise.

    On loading a cached program it takes tuning hints for missing CPU features, and logs errors:
    https://github.com/openxla/xla/issues/44565
    """
    level = jax.config.jax_logging_level  # type: ignore[attr-defined]
    # JAX itself sets the variable to 1.
    if level in (None, "NOTSET") and os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":
        jax.config.update("jax_logging_level", "CRITICAL")
        # This restores JAX's own warnings, and leaves XLA's level as it now is.
        jax.config.update("jax_logging_level", level)
