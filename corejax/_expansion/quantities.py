"""An expansion's numbers at any momentum or distance: as limits, error bars or partial sums."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.lattice import as_written
from .._lattices.points import moved
from .._runtime.batching import constant
from .._runtime.status import is_traced
from .blocks import Layout
from .limits import Part, PartialSums, ground_numbers
from .reference import BRANCHES
from .spectra import (
    correlation_at,
    decays_at,
    every_band,
    hopping_at,
    moment_at,
    structure_factor_at,
    unfolded_at,
    weights_at,
)


@dataclasses.dataclass(frozen=True, repr=False)
class Quantities:
    """The error bars or the partial sums of a `Solution`, under the names of its numbers."""

    _sums: PartialSums
    _part: Part

    @property
    def energy(self) -> Array:
        return self._each(ground_numbers)[0]

    @property
    def gap(self) -> Array:
        return self._each(ground_numbers)[1]

    @property
    def observables(self) -> dict[str, Array]:
        return self._each(ground_numbers)[2]

    def dispersion(self, k: Any) -> Array:
        return self.of_bands(self._at(k, every_band), 1, folded=True)

    def decays(self, k: Any) -> Array:
        return self.of_bands(self._at(k, decays_at), 1, folded=True)

    def unfolded(self, k: Any) -> Array:
        """The share of each band that belongs to this momentum of the whole zone."""
        return self.of_bands(self._at(k, unfolded_at), 1, folded=True)

    def weights(self, name: str, k: Any) -> Array:
        return self.of_bands(self._only(name)._at(k, weights_at), 1, folded=True)

    def structure_factor(self, name: str, k: Any) -> Array:
        return self._only(name)._at(k, structure_factor_at)

    def correlation(self, name: str, position: Any, origin: Any = None) -> Array:
        entries = pairs_between(self._sums.layout, self._sums.bands.steps, position, origin)
        return self._real(self._only(name)._each(correlation_at, entries))

    def moment(self, position: Any) -> Array:
        if self._sums.moments is None:
            raise ValueError("Only sums over boxes give moments. Pass the spin as an observable.")
        layout, given = self._sums.layout, np.atleast_1d(position)
        merged, part = self._sums.moments.shape[-2] // len(layout.places), 0
        if merged > 1:
            if given.dtype.kind not in "iu" or len(given) != 2 or not 0 <= given[1] < merged:
                raise ValueError(
                    f"A position is (cell, site), with a site below {merged}; not {position!r}."
                )
            given, part = given[:1], int(given[1])
        block, site = layout.locate(as_written(layout.geometry.lattice).point(given))
        return self._each(moment_at, np.array(block, np.int32), np.int32(merged * site + part))

    def hopping(self, blocks: Any) -> Array:
        step = np.atleast_1d(blocks)
        if step.shape != (self._sums.layout.dimensions,) or step.dtype.kind not in "iu":
            raise ValueError(f"blocks must be a whole number for each direction, not {blocks!r}.")
        found = self._each(hopping_at, np.int32(_number(self._sums.bands.steps, step, blocks)))
        return self._real(self.of_bands(found, 2, folded=False))

    def _each(self, function: Callable[..., Any], *args: Any) -> Any:
        """For each member of any batch."""
        run = functools.partial(function, self._part)
        for _ in self._sums.is_real.shape:
            run = jax.vmap(run, (0, *len(args) * [None]))
        return run(self._sums, *args)

    def _at(self, k: Any, function: Callable[..., Any]) -> Array:
        k, shape = momenta(k, self._sums.layout.dimensions, self._sums.energy.dtype)
        found, batch = self._each(function, k), self._sums.is_real.shape
        return found.reshape(batch + shape + found.shape[len(batch) + 1 :])

    def _only(self, name: str) -> "Quantities":
        if not isinstance(name, str) or name not in self._sums.creation:
            raise ValueError(
                f"{name!r} is none of {list(self._sums.creation)}. Give it to solve as an "
                "observable on single sites, or in operators."
            )
        creation, correlations = (
            {"": x[name]} for x in (self._sums.creation, self._sums.correlations)
        )
        sums = dataclasses.replace(self._sums, creation=creation, correlations=correlations)
        return Quantities(sums, self._part)

    def of_bands(self, values: Array, axes: int, folded: bool) -> Array:
        """Without the bands that no member has; under ``jit`` or ``vmap``, a block's slots."""
        bands = self._sums.bands
        count = bands.hopping.shape[-1]
        if not is_traced(own := (bands.used, bands.cell, constant(bands.pitch))):
            used, cell, pitch = map(np.asarray, own)
            copies = np.where(
                pitch.any(axis=-1), len(BRANCHES), cell.diagonal(0, -2, -1).prod(axis=-1)
            )
            count = int(np.max(used * (copies if folded else 1), initial=0))
        return values[(..., *axes * [slice(count)], *(self._part == Part.SUMS) * [slice(None)])]

    def _real(self, values: Array) -> Array:
        return (
            values if is_traced(self._sums.is_real) or not self._sums.is_real.all() else values.real
        )


def pairs_between(layout: Layout, steps: np.ndarray, position: Any, origin: Any) -> np.ndarray:
    """(copies in a block, 3): the number among the ``steps``, and those of the two sites."""
    lattice = as_written(layout.geometry.lattice)
    origin = lattice.sites[0] if origin is None else origin
    start, end = (lattice.point(np.atleast_1d(x)) for x in (origin, position))
    entries, is_merged = [], lattice != layout.geometry.lattice
    for cell in (x[:-1] for x in layout.blocking.tile if is_merged or x[-1] == start[-1]):
        near, far = (moved(moved(x, start[:-1], -1), cell) for x in (start, end))
        block, site = layout.locate(far)
        entries.append((_number(steps, block, position), layout.locate(near)[1], site))
    return np.array(entries, np.int32)


def _number(steps: np.ndarray, step: Any, given: Any) -> int:
    (found,) = np.nonzero((steps == step).all(axis=1))
    if not found.size:
        raise ValueError(f"No cluster reaches as far as {given!r}. Raise sites, or the order.")
    return int(found[0])


def momenta(k: Any, dimensions: int, real: np.dtype) -> tuple[Array, tuple[int, ...]]:
    """(count, dimensions), and the shape that they came in."""
    try:
        k = jnp.asarray(k) if is_traced(k) else np.asarray(k)
    except ValueError:
        k = np.asarray(None)
    if k.dtype.kind not in "iuf" or (dimensions > 1 and k.shape[-1:] != (dimensions,)):
        form = "a real number" if dimensions == 1 else f"{dimensions} real Cartesian components"
        raise ValueError(f"k must be {form}, or an array of such momenta; not shape {k.shape}.")
    return k.reshape(-1, dimensions).astype(real), k.shape if dimensions == 1 else k.shape[:-1]
