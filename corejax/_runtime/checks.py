"""Checks of the matrices that users pass: errors outside a trace, a status under one."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .precision import tolerances
from .status import MESSAGES, Status, first_problem, flag, is_bad_input, is_traced


def as_matrix(value: Any, name: str) -> Any:
    """``value`` as a 2D array of its own floating type; NumPy unless it is traced."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        matrix = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a matrix of numbers with rows of one length.") from error
    if not (jnp.issubdtype(matrix.dtype, jnp.number) or matrix.dtype == bool):
        raise TypeError(f"{name} must be a matrix of numbers, not {type(value).__name__}.")
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"{name} must be a matrix, but its shape is {matrix.shape}.")
    if not jnp.issubdtype(matrix.dtype, jnp.inexact):
        return matrix.astype(float)
    if isinstance(matrix, np.ndarray) and np.iscomplexobj(matrix) and not matrix.imag.any():
        return matrix.real
    return matrix


def positive_integer(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a plain integer, not {value!r}. It cannot be traced.")
    if int(value) < 1:
        raise ValueError(f"{name} must be 1 or more, not {value}.")
    return int(value)


def require_square(matrix: Any, name: str, size: int | None = None, reason: str = "") -> None:
    size = matrix.shape[0] if size is None else size
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {matrix.shape}, but must be {size} x {size}{reason}.")


def require_two_states(states: int) -> None:
    if states == 1:
        raise ValueError(
            'A site has one state, so there is nothing to solve. h.couplings()["1"] is the energy '
            "of a cell. After a step, step.check.errors[0] is its bar per original site."
        )


def hermitian_statuses(matrices: Sequence[Any]) -> list[Array]:
    """The status of each matrix of a sum; asymmetry counts against the whole sum's size.

    Only differences on the diagonal enter that size, so an offset hides nothing.
    """
    matrices = jax.lax.stop_gradient([jnp.asarray(m) for m in matrices])
    finite = [jnp.isfinite(m).all() for m in matrices]
    size = jnp.stack(
        [jnp.abs(m - m[0, 0] * jnp.eye(len(m), dtype=m.dtype)).max() for m in matrices]
    )
    statuses = []
    for matrix, is_finite in zip(matrices, finite, strict=True):
        round_off = 4 * jnp.finfo(matrix.dtype).eps * jnp.abs(matrix).max()
        allowed = tolerances(matrix.dtype).input * size.max() + round_off
        skew = jnp.abs(matrix - matrix.conj().T).max() > allowed
        statuses.append(
            first_problem(flag(~is_finite, Status.NOT_FINITE), flag(skew, Status.NOT_HERMITIAN))
        )
    return statuses


def raise_if_bad_input(status: Array, name: str) -> None:
    if not is_traced(status) and is_bad_input(int(status)):
        raise ValueError(f"{name}: {MESSAGES[Status(int(status))]}.")


def hermitian_part(matrix: Array) -> Array:
    return matrix / 2 + matrix.conj().swapaxes(-1, -2) / 2


def positive_number(value: Any, name: str) -> float | None:
    if value is None:
        return None
    plain = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not plain or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a plain number above zero, not {value!r}.")
    return float(value)
