"""Floating-point types, and the tolerances that follow them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

P = ParamSpec("P")
T = TypeVar("T")


class Tolerances(NamedTuple):
    """Relative tolerances."""

    symmetry: float
    """A violation of a symmetry below this is round-off."""
    degeneracy: float
    """Levels closer than this, relative to the width of the spectrum, are one level."""
    input: float
    """How far a matrix may be from Hermitian, or from orthonormal."""
    resolution: float
    """A flow takes couplings below this, relative to the leading one, for zero."""


def tolerances(dtype: Any) -> Tolerances:
    if jnp.finfo(dtype).bits >= 64:
        return Tolerances(symmetry=3e-13, degeneracy=2e-12, input=1e-10, resolution=5e-7)
    return Tolerances(symmetry=2e-6, degeneracy=2e-6, input=2e-5, resolution=2e-4)


def real_dtype(precision: str | None = None) -> np.dtype:
    """The real type that ``precision`` names; by default the widest that JAX allows."""
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    if precision is None:
        return widest
    if not isinstance(precision, str) or precision not in ("float32", "float64"):
        raise ValueError(f"precision must be the string 'float32' or 'float64', not {precision!r}.")
    if np.dtype(precision).itemsize > widest.itemsize:
        raise ValueError("float64 is turned off in JAX. Set JAX_ENABLE_X64=1, or use 'float32'.")
    return np.dtype(precision)


def cast(x: Any, real: np.dtype) -> Array:
    """``x`` in the precision of ``real``; complex stays complex."""
    return jnp.asarray(x, np.result_type(real, np.complex64) if jnp.iscomplexobj(x) else real)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace ``function`` with exact matrix products, where a GPU would default to TF32.

    Derivative and batching rules are traced after their function has returned, so they
    need this decorator too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
