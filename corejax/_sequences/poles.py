"""Where a series vanishes as a power, from the poles of Padé approximants."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.power_series import toeplitz
from .series import recurrences

_DAMPING = 1e-13
"""Less than for a sum, since a pole rests on more digits."""
_SCALES = np.geomspace(1e-2, 1e2, 500)
"""The multiples of the variable at which a zero is sought."""
_EXPONENTS = 0.2, 2.5
"""A pole of the logarithmic derivative with any other residue is an artefact."""
_CORRECTION = 0.1
"""Corrections to scaling leave a pole off by up to this share over the order to the power 3/2, even
where the approximants rest. It was set on the kagome Ising model, whose orders 9 and 11 do."""
RIVALS = 2, 0.5, 1
"""A bar is these multiples of how far three rivals lie. They were set on four Ising lattices, the
bilayer and the columnar dimers."""


class Zero(NamedTuple):
    """Where a series vanishes as a power, as a gap does."""

    distances: Array
    """(4,): the logarithm of the multiple of the variable at which it does; then three rivals."""
    exponent: Array
    """(2,): with its bar."""


def bar_of(rivals: Array) -> Array:
    """Of the first of four estimates, such as `Zero.distances`."""
    return jnp.abs(rivals[1:] - rivals[0]) @ np.array(RIVALS, rivals.dtype)


def zero_of(sums: Array, exponent: float | None = None) -> Zero:
    """From the median of three approximants. If they find no zero, it lies far away.

    The rivals stop one and two orders earlier, and add the approximants' scatter.
    A known ``exponent`` adds what it changes.
    """

    def with_rivals(found: Array, least: Any = 0, more: Any = 0) -> Array:
        medians = jnp.nanmedian(found, axis=1)
        scatter = (jnp.nanmax(found[0]) - jnp.nanmin(found[0])) / 2 + more
        return jnp.append(medians, medians[0] + jnp.maximum(scatter, least))

    scales, residues = _poles(sums, None)
    distances = with_rivals(jnp.log(scales), least := _CORRECTION / (len(sums) - 1) ** 1.5)
    if exponent is None:
        exponents = with_rivals(residues)
        # An error in a pole's place moves its residue by about the order times as much.
        own = jnp.stack([exponents[0], bar_of(exponents) + (len(sums) - 1) * bar_of(distances)])
    else:
        biased, own = jnp.log(_poles(sums, exponent)[0]), jnp.array([exponent, 0], sums.dtype)
        change = jnp.nanmean(jnp.abs(jnp.log(scales[0]) - jnp.nanmedian(biased[0])))
        distances = with_rivals(biased, least, jnp.nan_to_num(change))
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
    rest = recurrences(series, list(zip(lasts, degrees, strict=True)), _DAMPING)[1]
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
        starts = jnp.where(crosses.any(), jnp.asarray(grid)[places], 1)
        roots = lax.scan(newton, starts, length=4)[0]
        # A known exponent leaves a pole whose residue is about its place.
        sizes = residue(roots) / (1 if exponent is None else roots)
        sound = crosses.any() & (sizes > _EXPONENTS[0]) & (sizes < _EXPONENTS[1])
        return jnp.where(sound.any(), jnp.stack([roots, sizes])[:, sound.argmax()], jnp.nan)

    below = below[:, : 1 + max(degrees)]
    found = jax.vmap(pole)(above[:, ::-1], below[:, ::-1]).T.reshape(2, 3, 3)
    return found[0], found[1]
