"""Power series of matrices. The first axis of each runs over the orders, from 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .derivatives import square_root


def toeplitz(a: Array) -> Array:
    """(orders, orders, ...): entry (k, l) is the coefficient k - l, or zero."""
    lag = np.subtract.outer(*2 * [np.arange(len(a))])
    return jnp.concatenate([a, jnp.zeros_like(a[:1])])[np.where(lag < 0, len(a), lag)]


def product(a: Array, b: Array) -> Array:
    return jnp.einsum("klij,ljm->kim", toeplitz(a), b)


def adjoint(a: Array) -> Array:
    return a.conj().mT


def power(a: Array, exponent: float) -> Array:
    """For -1 or -1/2. A series of several orders must begin with the identity."""
    orders, size, _ = a.shape
    if orders == 1:
        return jnp.linalg.inv(a[0] if exponent == -1 else square_root(a[0]))[None]
    one = np.eye(orders * size, size, dtype=a.dtype)
    rest = toeplitz(a - one.reshape(a.shape)).swapaxes(1, 2).reshape(len(one), -1)
    factors = np.array([(exponent + 1 - k) / k for k in range(orders - 1, 0, -1)], a.real.dtype)

    def horner(total: Any, factor: Any) -> tuple[Array, None]:
        return one + factor * (rest @ total), None

    return lax.scan(horner, jnp.asarray(one), factors)[0].reshape(a.shape)


def overlaps(bras: Array, kets: Array) -> Array:
    """The series of <bra|ket>, from columns with the axes (states, orders, count)."""
    return _by_order(jnp.tensordot(bras.conj(), kets, (0, 0)), 1)


def gram(columns: Array) -> Array:
    """Their `overlaps` with each other. Those with a bra of the higher order are the adjoints."""
    orders = columns.shape[1]
    pairs = jnp.tensordot(columns[:, : (orders + 1) // 2].conj(), columns, (0, 0))
    # Equal orders count half, since the adjoint brings them again.
    half = _by_order(pairs, (1 - np.sign(np.subtract(*np.indices((len(pairs), orders))))) / 2)
    return half + adjoint(half)


def _by_order(pairs: Array, weights: Any) -> Array:
    """From the products of each order of the bras with each of the kets."""
    bras, kets = np.indices(pairs.shape[::2])
    adds_up = np.equal.outer(np.arange(pairs.shape[2]), bras + kets) * weights
    return jnp.einsum("kab,aibj->kij", adds_up.astype(pairs.dtype), pairs)
