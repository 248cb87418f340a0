"""Compiled programs, kept on disk from one command to the next."""

import contextlib
import os
import platform
import zlib
from pathlib import Path

import jax


def keep_compiled_programs() -> None:
    """Turn on JAX's compile cache, unless the user has chosen its folder or ours is read-only."""
    _quieten_xla()
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "corejax")
        # JAX runs what it finds there, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder / _processor()))


def _processor() -> str:
    """A name for its instruction set: the nodes of a cluster may share a home and differ in it."""
    text = platform.machine()
    with contextlib.suppress(OSError, ValueError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        text += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{zlib.crc32(text.encode()):08x}"


def _quieten_xla() -> None:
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
