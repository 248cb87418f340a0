"""Points with different magnetic cells, in the same shapes."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._expansion.reference import BRANCHES, MOST_SUBLATTICES, period_in
from .._expansion.solution import Solution


def padded(point: Any) -> Any:
    """A point of a scan, with room for any cell that its scheme may find."""
    if getattr(point._sums, "moments", None) is None:
        return point
    return with_rows(point, max(MOST_SUBLATTICES, len(point.reference)))


def trimmed(points: Any) -> Any:
    """With the rows that one of them needs, outside any trace."""
    if not isinstance(points, Solution) or getattr(points._sums, "moments", None) is None:
        return points
    bands: Any = points._sums and points._sums.bands
    pitches, rows = np.nan_to_num(bands.pitch), 2
    for cell, pitch in zip(bands.cell, pitches, strict=True):
        rows = max(rows, period_in(cell, pitch).size, len(BRANCHES) * pitch.any())
    return with_rows(points, int(rows))


def with_rows(result: Any, rows: int) -> Any:
    """Of a `Solution` of boxes, or a batch. New states repeat the old, and new sums are zeros."""
    sums, batch = result._sums, np.ndim(result.status)
    magnons, slots = sums.bands.magnons, sums.bands.hopping.shape[-1]

    def resized(array: Any, *axes: int, each: int = 1) -> Any:
        for axis in axes:
            array = array[(*(batch + axis) * [slice(None)], slice(rows * each))]
            more = [(0, (rows * each - n) * (i == batch + axis)) for i, n in enumerate(array.shape)]
            array = array.__array_namespace__().pad(array, more)
        return array

    hopping, squares, creation, correlations, moments = jax.tree.map(
        lambda x: resized(x, 1),
        (sums.bands.hopping, magnons.squares, sums.creation, sums.correlations, sums.moments),
    )
    magnons = magnons._replace(
        squares=squares, likeness=resized(magnons.likeness, 0, 1, each=slots)
    )
    bands = sums.bands._replace(hopping=hopping, magnons=magnons)
    sums = dataclasses.replace(
        sums, bands=bands, creation=creation, correlations=correlations, moments=moments
    )
    reference = result.reference[..., np.arange(rows) % result.reference.shape[-2], :]
    return dataclasses.replace(result, reference=reference, _sums=sums)
