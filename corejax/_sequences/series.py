"""The sum of a short power series, with an error bar; and the point where it vanishes as a power.

A Padé approximant continues the last terms by a linear recurrence. The constants of the sum were
set on some 230 series with known sums: closed forms, random matrices and chains, two ladders, and
the square Ising, bilayer, DTN and Shastry-Sutherland models.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._kernel.power_series import toeplitz
from .orders import Limit

_DEGREES = 1, 2, 3, 4
"""Of the denominators."""
_DAMPING, _EXACT = 1e-9, 1e-13
"""Terms that leave a recurrence open, as zeros do, get the shortest one. The first is for sums,
and the second for poles, which rest on more digits."""
_AT_A_POLE = 1e-3
"""A denominator below this is a pole at the very coupling, and the approximant adds nothing."""
_DOUBT_OF_TAIL = 0.1
"""An approximant is doubted by this share of what it adds, so that it cannot be sure by luck."""
_SHARE_OF_TAIL, _SHARE_OF_TERMS = 0.6, 0.25
"""Beside the scatter and the drift, the bar holds these of what was added and of the last terms."""
_SHORT = 4
"""The second share grows by this over the cube of the order, as few terms show no pattern."""
_SCALES = np.geomspace(1e-2, 1e2, 500)
"""The multiples of the variable at which a zero is sought."""
_EXPONENTS = 0.2, 2.5
"""A pole of the logarithmic derivative with any other residue is an artefact."""
RIVALS = 2, 0.5, 1
"""These were set on four Ising lattices, the bilayer and the columnar dimers."""


def resummed(sums: Array, noise: Any, usable: Any = True) -> Limit:
    """Along the last axis, of real partial ``sums`` from order 0; NaN unless ``usable``.

    It is a mean of Padé approximants, in which those count most that have moved least over the
    last two orders, and lie closest to the others.
    """
    sums, order = jnp.where(usable, sums, 0), sums.shape[-1] - 1
    terms = jnp.diff(sums, prepend=0)
    # A sum that has ended must not be continued from its round-off.
    terms *= terms**2 / (terms**2 + noise**2)
    tails = _pade_tails(terms)
    estimates = jnp.stack([sums[..., order - i] for i in range(3)], -1)[..., None, :] + tails
    last = estimates[..., 0]
    moves = (last[..., None] - estimates[..., 1:]) ** 2
    drift = jnp.sqrt(moves[..., 0] + moves[..., 1] / 4 + noise**2)
    apart = jnp.sqrt(
        (last[..., None] - last[..., None, :]) ** 2 + jnp.asarray(noise)[..., None] ** 2
    )
    sizes = jnp.abs(terms[..., -3:]) @ np.array([0.25, 0.5, 1], terms.dtype)
    doubt = drift + apart.mean(axis=-1) + _DOUBT_OF_TAIL * jnp.abs(tails[..., 0])
    weights = (lax.stop_gradient(doubt.min(axis=-1, keepdims=True)) / doubt) ** 2
    weights /= weights.sum(axis=-1, keepdims=True)
    value = jnp.sum(weights * last, axis=-1)
    parts = jnp.abs(last - value[..., None]) + drift + noise
    bar = jnp.sum(weights * parts, axis=-1) + _SHARE_OF_TAIL * jnp.abs(value - sums[..., -1])
    bar += (_SHARE_OF_TERMS + _SHORT / order**3) * sizes
    value, bar = (jnp.where(usable, x, jnp.nan) for x in (value, bar))
    return Limit(distrust(value, sums, ~jnp.asarray(usable)), lax.stop_gradient(bar))


def resummed_band(sums: Array, noise: Any, usable: Any) -> Limit:
    """As `resummed`, with a second opinion from the series of the square.

    That ends at first order for harmonic modes, and is far smoother where a gap is about to close.
    """
    sums = jnp.where(usable, sums, 0)
    terms, size = jnp.diff(sums, prepend=0), jnp.abs(lax.stop_gradient(sums[..., :1])) + noise
    orders = np.arange(sums.shape[-1])
    within = (np.add.outer(orders, orders) <= orders[:, None, None]).astype(sums.dtype)
    squares = jnp.einsum("kab,...a,...b->...k", within, terms / size, terms)
    (own, square), (own_bar, square_bar) = resummed(jnp.stack([sums, squares]), noise, usable)
    # The root cannot tell a closed gap from an open one, so the plain series must.
    sound = (square > square_bar) & (own > 0) & (sums[..., 0] > noise)
    root = jnp.sqrt(size[..., 0] * jnp.where(sound, square, 1))
    lowest = jnp.sqrt(size[..., 0] * jnp.where(sound, square - square_bar, 0))
    root_bar = lax.stop_gradient(root - lowest) + noise
    share = jnp.where(sound, 1 / (1 + (root_bar / own_bar) ** 2), 0)
    apart = jnp.abs(root - own) * 2 * share * (1 - share)
    bar = own_bar + share * (root_bar - own_bar) + apart
    return Limit(own + share * (root - own), lax.stop_gradient(bar))


class Zero(NamedTuple):
    """Where a series vanishes as a power, as a gap does."""

    distances: Array
    """(4,): the logarithm of the multiple of the variable at which it does; then three rivals."""
    exponent: Array
    """(2,): with its bar."""


def zero_of(sums: Array, exponent: float | None = None) -> Zero:
    """From the median of three approximants. If they find no zero, it lies far away.

    The rivals stop one and two orders earlier, and add the approximants' scatter. The bar of a
    distance is `RIVALS` times their differences. A known ``exponent`` adds what it changes.
    """

    def with_rivals(found: Array, more: Any = 0) -> Array:
        medians = jnp.nanmedian(found, axis=1)
        return jnp.append(
            medians, medians[0] + (jnp.nanmax(found[0]) - jnp.nanmin(found[0])) / 2 + more
        )

    scales, residues = _poles(sums, None)
    distances = with_rivals(jnp.log(scales))
    if exponent is None:
        exponents, weights = with_rivals(residues), np.array(RIVALS, sums.dtype)
        doubts = [jnp.abs(x[1:] - x[0]) @ weights for x in (exponents, distances)]
        # An error in a pole's place moves its residue by about the order times as much.
        own = jnp.stack([exponents[0], doubts[0] + (len(sums) - 1) * doubts[1]])
    else:
        biased, own = jnp.log(_poles(sums, exponent)[0]), jnp.array([exponent, 0], sums.dtype)
        change = jnp.nanmean(jnp.abs(jnp.log(scales[0]) - jnp.nanmedian(biased[0])))
        distances = with_rivals(biased, jnp.nan_to_num(change))
    far = np.log(_SCALES[-1]).astype(sums.dtype)
    return Zero(distances.at[0].set(jnp.where(jnp.isnan(distances[0]), far, distances[0])), own)


def _poles(sums: Array, exponent: float | None) -> tuple[Array, Array]:
    """Places and residues, (3, 3): at the last order and the two before, from three approximants.

    The logarithmic derivative has a pole, whose residue is the exponent. If that is known, the
    series to the power -1 / ``exponent`` has one.
    """
    terms = jnp.diff(sums, prepend=0) / sums[0]
    orders, coefficients = np.arange(len(terms), dtype=terms.dtype), toeplitz(terms)
    divided = functools.partial(jax.scipy.linalg.solve_triangular, lower=True)
    series = -divided(coefficients, orders * terms)[1:]
    if exponent is not None:
        # The power g obeys x g' = g x series / exponent.
        equations = np.diag(orders + (orders == 0)) - toeplitz(jnp.append(0, series)) / exponent
        series = divided(equations, (orders == 0).astype(terms.dtype))
    lasts = np.maximum(len(series) - 1 - np.repeat(np.arange(3), 3), 1)
    degrees = np.clip((lasts + 1) // 2 + np.tile([-1, 0, 1], 3), 1, lasts)
    rest = _recurrences(series, list(zip(lasts, degrees, strict=True)), _EXACT)[1]
    below = jnp.pad(jnp.c_[np.ones(len(rest), rest.dtype), rest], ((0, 0), (0, len(series))))
    above = below[:, : len(series)] @ toeplitz(series).T
    above *= np.arange(len(series)) <= (lasts - degrees)[:, None]

    def pole(above: Array, below: Array) -> Array:
        def residue(x: Any) -> Array:
            return -jnp.polyval(above, x) / jnp.polyval(jnp.polyder(below), x)

        def newton(x: Array, _: Any) -> tuple[Array, None]:
            return x - jnp.polyval(below, x) / jnp.polyval(jnp.polyder(below), x), None

        grid = _SCALES.astype(terms.dtype)
        crosses = jnp.diff(jnp.polyval(lax.stop_gradient(below), grid) > 0)
        (places,) = jnp.nonzero(crosses, size=max(degrees), fill_value=jnp.argmax(crosses))
        roots = lax.scan(newton, jnp.where(crosses.any(), jnp.asarray(grid)[places], 1), length=4)[
            0
        ]
        # A known exponent leaves a pole whose residue is about its place.
        sizes = residue(roots) / (1 if exponent is None else roots)
        sound = crosses.any() & (sizes > _EXPONENTS[0]) & (sizes < _EXPONENTS[1])
        return jnp.where(sound.any(), jnp.stack([roots, sizes])[:, sound.argmax()], jnp.nan)

    below = below[:, : 1 + max(degrees)]
    found = jax.vmap(pole)(above[:, ::-1], below[:, ::-1]).T.reshape(2, 3, 3)
    return found[0], found[1]


def _pade_tails(terms: Array) -> Array:
    """(..., degrees, 3): what the approximants add at the last order, and at the two before."""
    order = terms.shape[-1] - 1
    # The constant is arbitrary, so no recurrence may use it.
    wanted = [
        (order - back, min(degree, max(order - back, 0) // 2))
        for degree, back in itertools.product(_DEGREES[: max(1, order // 2)], range(3))
    ]
    recent, denominators = _recurrences(terms, wanted, _DAMPING)
    # The tail t obeys Q(1) t = -Σ q_j (the sum of the last j terms).
    at_one, pushed = 1 + denominators.sum(axis=-1), jnp.sum(denominators * recent.cumsum(-1), -1)
    tails = -pushed * at_one / (at_one**2 + _AT_A_POLE**2)
    return tails.reshape(*terms.shape[:-1], -1, 3)


def _recurrences(
    terms: Array, wanted: list[tuple[int, int]], damping: float
) -> tuple[Array, Array]:
    """For each last order and degree: the last terms, falling; and the denominator after its 1."""
    most = max(1, *(degree for _, degree in wanted))
    lasts, degrees = (np.array(x)[:, None, None] for x in zip(*wanted, strict=True))
    rows, columns = np.indices((most, most + 1))
    places = lasts - rows - columns
    inside = (rows < degrees) & (columns <= degrees) & (places >= 0)
    hankel = terms[..., np.where(inside, places, 0)] * inside
    # Rescaling the variable changes no approximant, and makes the terms about equal.
    fixed, orders = jnp.abs(lax.stop_gradient(terms[..., 1:])), np.arange(1, terms.shape[-1])
    early, late = (fixed[..., part].max(axis=-1) for part in (slice(2), slice(-2, None)))
    ratio = jnp.where((early > 0) & (late > 0), (late / early) ** (1 / max(1, orders[-1] - 2)), 1)
    ratio = jnp.clip(ratio, 1e-2, 1e2)[..., None, None, None]
    scaled = hankel * ratio ** (rows + columns).astype(terms.dtype)
    size = jnp.abs(lax.stop_gradient(scaled)).max(axis=(-2, -1), keepdims=True)
    scaled /= jnp.where(size > 0, size, 1)
    left, right = scaled[..., 1:], scaled[..., :1]
    ridge = max(damping, 100 * float(jnp.finfo(terms.dtype).eps)) * np.eye(most, dtype=terms.dtype)
    found = -jnp.linalg.solve(left.mT @ left + ridge, left.mT @ right)[..., 0]
    return hankel[..., 0, :-1], found * ratio[..., 0] ** np.arange(1, most + 1).astype(terms.dtype)
