"""A family whose couplings scale the blocks' levels by a, and m kinds of term between them by b.

Order k of its series is a homogeneous polynomial of degree k in b / a. So its graphs are solved for
as many members as the highest order has coefficients, which is one if m is. All points of a scan
and all derivatives follow from those.
"""

import contextlib
import contextvars
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.programs import program
from .contributions import Contribution, Matrices
from .levels import Order
from .matrices import Couplings
from .plan import Model, on_blocks_of, parts_of

_CANDIDATES = 20
"""For each member that is needed. Those are chosen that determine the coefficients best."""
_IN_A_FIT = 100
"""So many members take about as long as ten steps with the derivatives by four couplings."""
_affordable = contextvars.ContextVar("affordable", default=1)


class Polynomials(NamedTuple):
    energies: Any
    """Of the blocks, at a = 1."""
    axes: Any
    """(m, entries): orthonormal, of the terms between the blocks."""
    inverses: list[Any]
    """(monomials, members) for each order: from a series at the members to its coefficients."""
    known: Contribution
    """With a first axis over the members."""


@contextlib.contextmanager
def for_a_fit() -> Iterator[None]:
    """Within this, a series will be needed so often that several members are worth solving."""
    token = _affordable.set(_IN_A_FIT)
    try:
        yield
    finally:
        _affordable.reset(token)


def typical_members(model: Model, states: Any, degree: int) -> list[Couplings]:
    """With that vacuum; none unless the model is such a family, and they are few enough."""
    return _members(model, *states, degree, _affordable.get())


@functools.lru_cache(maxsize=16)
def _members(
    model: Model, order: Order, bands: tuple[int, ...], slots: int, degree: int, most: int
) -> list[Couplings]:
    from scipy.linalg import qr

    (parts, mixing, *_), real = parts_of(model, order, bands, slots), np.finfo(model.dtype).dtype
    count, measured = len(parts.fields), [*(x[0] for x in parts.observables), *parts.probes]
    if count == 1 or mixing is not None or not parts.couplings or any(len(x) > 1 for x in measured):
        return []
    levels = parts.fields.diagonal(0, 2, 3)
    above = (levels - levels[..., :1]).reshape(count, -1).real
    between = np.hstack([x.reshape(count, -1) for x in parts.couplings])
    noise = 10 * on_blocks_of(model).sites.noise
    is_hermitian = all(
        np.abs(x - x.conj().mT).max() <= noise for x in (parts.fields, *parts.couplings)
    )
    axes = _axes_of(between, noise)
    if not is_hermitian or np.linalg.matrix_rank(above, noise) != 1 or not len(axes):
        return []
    # In single precision, the coefficients of several couplings would lose too many digits.
    if (needed := math.comb(degree + len(axes) - 1, degree)) > (most if real.itemsize > 4 else 1):
        return []

    rng, shape = np.random.default_rng(0), (_CANDIDATES * needed, count)
    weights = np.where(above.any(axis=1) | (needed == 1), 1 + rng.random(shape), 0)
    weights = np.where(weights, weights, rng.normal(size=shape))
    weights *= np.sign(weights @ above.sum(axis=1))[:, None]
    directions = weights @ (between @ axes.conj().T).real
    rows = _monomials(directions / np.linalg.norm(directions, axis=1, keepdims=True), degree)
    chosen = weights[qr(rows.T, mode="r", pivoting=True)[1][:needed]].astype(real)
    ones: Any = [len(own) * [np.ones(1, real)] for own in (parts.observables, parts.probes)]
    return [Couplings(terms, ones[0], ones[1], np.int32(0), real.type(1)) for terms in chosen]


def polynomials_of(
    model: Model, members: list[tuple[Matrices, Contribution]], orders: int
) -> Polynomials:
    """From the series of the `typical_members`, in NumPy."""
    between = np.array([np.concatenate(own.couplings, axis=None) for own, _ in members])
    sizes = np.linalg.norm(between, axis=1, keepdims=True)
    axes = _axes_of(between / sizes, 10 * on_blocks_of(model).sites.noise)
    directions = (between / sizes @ axes.conj().T).real
    inverses = [np.linalg.pinv(_monomials(directions, k)) / sizes.T**k for k in range(orders)]
    known = jax.tree.map(lambda *x: np.stack(x), *(own for _, own in members))
    return Polynomials(members[0][0].energies, axes, inverses, known)


@program()
def rescaled(
    polynomials: Polynomials, own: Matrices, couplings: Couplings, creators: Array
) -> Contribution:
    """The series at one's ``own`` couplings. ``creators`` are `Members.creation`."""
    unit, axes, inverses, known = polynomials
    a = jnp.vdot(unit, own.energies).real / jnp.vdot(unit, unit).real
    b = (axes.conj() @ jnp.concatenate([x.ravel() for x in own.couplings])).real
    ratios, one = b / jnp.where(a == 0, 1, a), jnp.ones(1, a.dtype)
    shares = jnp.stack([_monomials(ratios, k) @ x for k, x in enumerate(inverses)])

    def mixed(values: Array) -> Array:
        return jnp.einsum("km,mk...->k...", shares, values)

    def scaled(values: Array, factors: Array) -> Array:
        return mixed(values) * factors[..., None, None]

    probes = jnp.concatenate([one[:0], *couplings.probes])
    rows, count = known.creation.shape[-3:-1]
    owns = (creators[..., None] // count == np.arange(rows)).any(axis=1)
    return Contribution(
        mixed(known.totals) * jnp.concatenate([a * one, *couplings.observables]),
        known.lost.any(axis=0),
        known.weight.min(axis=0),
        scaled(known.hopping, a),
        scaled(known.creation, probes @ owns),
        scaled(known.correlations, (probes * probes.conj()).real),
    )


def _axes_of(rows: np.ndarray, noise: float) -> np.ndarray:
    """Orthonormal, for the sums of the rows with real weights."""
    left, values, _ = np.linalg.svd(np.hstack([rows.real, rows.imag]), full_matrices=False)
    return (left[:, values > noise] / values[values > noise]).T @ rows


def _monomials(x: Any, degree: int) -> Any:
    """All of that degree in the entries of the last axis."""
    factors = list(itertools.combinations_with_replacement(range(x.shape[-1]), degree))
    return x[..., np.array(factors, np.int32)].prod(axis=-1)
