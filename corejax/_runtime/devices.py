"""Which device a calculation runs on."""

import warnings
from typing import Any

import jax

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm", "tpu")


def current_device() -> Any:
    """JAX's default device: the first GPU if there is one, unless the user has set another."""
    return all_devices()[0]


def all_devices() -> list[Any]:
    """Every local device of the default kind, unless the user has set one default device."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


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
