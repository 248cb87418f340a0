"""Which device a calculation runs on."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import numpy as np

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm", "tpu")


def current_device() -> Any:
    """JAX's default device: the first GPU if there is one, unless the user has set another."""
    return all_devices()[0]


def is_on_cpu() -> bool:
    return bool(current_device().platform == "cpu")


def resident(tree: Any) -> Any:
    """Arrays on the current accelerator; or on a CPU those of NumPy, which compiles nothing."""
    return jax.tree.map(np.asarray, tree) if is_on_cpu() else jax.device_put(tree)


def all_devices() -> list[Any]:
    """Every local device of the default kind, unless the user has set one default device."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


def has_cpu() -> bool:
    """Whether JAX has its CPU backend, which a callback under ``jit`` needs."""
    with contextlib.suppress(RuntimeError):
        return bool(jax.local_devices(backend="cpu"))
    return False


def cpu_device(needed_by: str) -> Any:
    if not has_cpu():
        raise RuntimeError(
            f"{needed_by} needs JAX's CPU backend. Name it after the accelerator, as in "
            "JAX_PLATFORMS=cuda,cpu."
        )
    return jax.local_devices(backend="cpu")[0]


def has_mesh() -> bool:
    """Whether this thread has a mesh set, as it does after ``import netket``."""
    return not jax.sharding.get_abstract_mesh().empty


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """Set aside any mesh, under which JAX runs everything on all of its devices.

    JAX allows that only outside a trace, so the work within must not touch a tracer from outside.
    """
    with contextlib.ExitStack() as stack:
        if has_mesh():
            stack.enter_context(jax.extend.core.take_current_trace())
            stack.enter_context(jax.set_mesh(None))
        yield


def placed(tree: Any, device: Any) -> Any:
    """``jax.device_put``, for arrays that stay usable under a mesh.

    There JAX refuses any that is committed to one device, so they are put on it uncommitted.
    """
    if not has_mesh():
        return jax.device_put(tree, device)

    def put(x: Any) -> Any:
        return x if isinstance(x, jax.core.Tracer) else jax.device_put(np.asarray(x))

    with without_mesh(), jax.default_device(device):
        return jax.tree.map(put, tree)


def choose_device(device: Any, fallback: bool) -> Any:
    """The device for a name such as "gpu" or "gpu:1", a ``jax.Device`` or None."""
    if device is None:
        return current_device()
    if isinstance(device, jax.Device):
        return device
    platform, _, number = str(device).lower().partition(":")
    if platform not in _PLATFORMS or not (number or "0").isdecimal():
        raise ValueError(
            f"Unknown device {device!r}. Pass a jax.Device or one of {', '.join(_PLATFORMS)}, "
            "with an optional index as in 'gpu:1'."
        )
    try:
        return jax.local_devices(backend=platform)[int(number or 0)]
    except (RuntimeError, IndexError):
        missing = f"JAX has no device {device!r}"
    if not fallback:
        raise RuntimeError(
            f"{missing}, and the fallback to the CPU is forbidden. Install JAX for that device "
            "(the 'cuda' extra for NVIDIA), or allow the fallback."
        )
    warnings.warn(f"corejax: {missing}; using the CPU.", RuntimeWarning, stacklevel=3)
    return jax.local_devices(backend="cpu")[0]
