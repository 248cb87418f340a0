"""An expansion's numbers at any momentum or distance: as limits, error bars or partial sums."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._lattices.lattice import Geometry, places
from .._lattices.points import moved
from .._operators.hamiltonian import Hamiltonian, geometry_of, waves_of
from .._operators.terms import largest_entry
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import is_traced
from .._sequences.orders import Limit, limit_of
from .._sequences.series import resummed, resummed_band
from .bands import Bands, energies, weights
from .blocks import Layout

_STATIC = {"static": True}
_UNTIL_A_LOOP_CLOSES = 3
"""Connected sums can all but rest for a size, so their bars are so many times those of boxes.
It was set on the energies of 60 random paramagnets, whose gaps needed none."""
_OF_LONGEST_HOP = 8
"""Hexagons add two such amplitudes to the kagome Ising model's energy, and the pyrochlore lattice
has three times as many hexagons a site. The rest is a margin."""


class Part(enum.IntEnum):
    VALUE = 0
    ERROR = 1
    SUMS = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PartialSums:
    """In the user's units. After those of any batch, an array's first axis is the order."""

    energy: Array
    gap: Array
    observables: dict[str, Array]
    bands: Bands
    creation: dict[str, Array]
    correlations: dict[str, Array]
    """Both as in `Sums`, by the name of the operator."""
    noise: tuple[Array, dict[str, Array]]
    """The round-off of an energy, and that of each observable."""
    is_real: Array
    geometry: Geometry = dataclasses.field(metadata=_STATIC)
    block: Any = dataclasses.field(metadata=_STATIC)
    sites: int = dataclasses.field(metadata=_STATIC)
    """In a block."""

    @property
    def layout(self) -> Layout:
        return Layout(self.geometry, self.block)

    def limit(self, sums: Array, noise: Any, usable: Any, ragged: bool) -> Limit:
        return limit_of(sums, noise, usable, ragged=ragged)

    def unseen(self, noise: Any) -> Any:
        """What no partial sum shows, of a quantity with that round-off."""
        return 0

    def part(
        self, part: Part, sums: Array, noise: Array, usable: Any = None, ragged: bool = False
    ) -> Array:
        """Of any sums that are made of these; the arguments are those of `limit_of`."""
        if part == Part.SUMS:
            orders = np.arange(sums.shape[-1])
            return sums if usable is None else jnp.where(orders < usable, sums, jnp.nan)
        if not jnp.iscomplexobj(sums):
            return self.limit(sums, noise, usable, ragged)[part]
        real, imaginary = self.part(part, jnp.stack([sums.real, sums.imag]), noise, usable, ragged)
        return lax.complex(real, imaginary) if part == Part.VALUE else jnp.hypot(real, imaginary)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConnectedSums(PartialSums):
    """Those of exact connected clusters. A cell of blocks stands in the place of a block."""

    def limit(self, sums: Array, noise: Any, usable: Any, ragged: bool) -> Limit:
        value, error = super().limit(sums, noise, usable, ragged)
        return Limit(value, error if ragged else _UNTIL_A_LOOP_CLOSES * error)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UnitSums(ConnectedSums):
    """Those of units that share corners, from none."""

    loop: int = dataclasses.field(metadata=_STATIC)
    """The units in the shortest."""

    def limit(self, sums: Array, noise: Any, usable: Any, ragged: bool) -> Limit:
        value, error = super().limit(sums, noise, usable, ragged)
        return Limit(value, error + self.unseen(noise).reshape(-1 if np.ndim(noise) else ()))

    def unseen(self, noise: Any) -> Any:
        """The clusters are trees until a loop of units closes, and their sums settle elsewhere.

        A loop adds about as much as a hop over as many units, which is extrapolated.
        """
        hopping, own = lax.stop_gradient((self.bands.hopping, self.noise[0]))
        changes = jnp.abs(jnp.diff(hopping, axis=0)).max(axis=(1, 2, 3, 4))
        # Later changes are larger only where the band has met other states.
        usable = np.arange(1, len(changes)) < self.bands.orders - 1
        last = 1 + jnp.where(usable, changes[1:], jnp.inf).argmin()
        ratio = changes[last] / jnp.maximum(changes[last - 1], changes[last] + own)
        hop = changes[last] * ratio ** jnp.maximum(self.loop - last - 1, 1).astype(ratio.dtype)
        return _OF_LONGEST_HOP * hop * noise / own


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SeriesSums(PartialSums):
    """Likewise, those of a power series from order 0."""

    def limit(self, sums: Array, noise: Any, usable: Any, ragged: bool) -> Limit:
        return (resummed_band if ragged else resummed)(sums, noise, usable is None or usable > 0)


def in_users_units(
    kind: Callable[..., PartialSums],
    h: Hamiltonian,
    units: tuple[Array, Array],
    totals: Array,
    **rest: Any,
) -> PartialSums:
    """From a block's ``totals``, whose energy has a scale and a constant. The gap stays NaN."""
    (scale, constant), sites = units, rest["sites"]
    values = dict(zip(sorted(h.observables), totals[:, 1:].T / sites, strict=True))
    sizes = {name: largest_entry(lax.stop_gradient(h.observables[name])) for name in values}
    energy, noise = (scale * totals[:, 0].real + constant) / sites, tolerances(scale.dtype).input
    return kind(
        energy=energy,
        gap=jnp.full_like(energy, jnp.nan),
        observables={n: _modulus(x) if n in waves_of(h) else x.real for n, x in values.items()},
        noise=(noise * scale, {n: noise * jnp.where(x > 0, x, 1) for n, x in sizes.items()}),
        geometry=geometry_of(h),
        **rest,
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
        return self._of_bands(self._at(k, every_band), 1, folded=True)

    def weights(self, name: str, k: Any) -> Array:
        return self._of_bands(self._only(name)._at(k, _weights), 1, folded=True)

    def structure_factor(self, name: str, k: Any) -> Array:
        return self._only(name)._at(k, _structure_factor)

    def correlation(self, name: str, position: Any, origin: Any = None) -> Array:
        blocking = self._sums.layout.blocking
        lattice = blocking.lattice
        origin = lattice.sites[0] if origin is None else origin
        start, end = (lattice.point(np.atleast_1d(x)) for x in (origin, position))
        entries = []
        for i, point in enumerate(blocking.tile):
            if point[-1] == start[-1]:
                far = moved(moved(end, start[:-1], -1), point[:-1])
                owner = blocking.owner(far)
                site = blocking.points([owner]).index(far)
                entries.append((self._number(owner[:-1], position), i, site))
        return self._real(self._only(name)._each(_correlation, np.array(entries, np.int32)))

    def hopping(self, blocks: Any) -> Array:
        step = np.atleast_1d(blocks)
        if step.shape != (self._sums.layout.dimensions,) or step.dtype.kind not in "iu":
            raise ValueError(f"blocks must be a whole number for each direction, not {blocks!r}.")
        found = self._each(_hopping, np.int32(self._number(step, blocks)))
        return self._real(self._of_bands(found, 2, folded=False))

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

    def _number(self, step: Any, given: Any) -> int:
        (found,) = np.nonzero((self._sums.bands.steps == step).all(axis=1))
        if not found.size:
            raise ValueError(f"No cluster reaches as far as {given!r}. Raise sites, or the order.")
        return int(found[0])

    def _of_bands(self, values: Array, axes: int, folded: bool) -> Array:
        """Without the bands that no member has; under ``jit`` or ``vmap``, a block's slots."""
        bands = self._sums.bands
        count = bands.hopping.shape[-1]
        if not is_traced((bands.used, bands.alternates)):
            doubled = folded * np.asarray(bands.alternates).any(axis=-1)
            count = int(np.max(np.asarray(bands.used) << doubled, initial=0))
        return values[(..., *axes * [slice(count)], *(self._part == Part.SUMS) * [slice(None)])]

    def _real(self, values: Array) -> Array:
        return (
            values if is_traced(self._sums.is_real) or not self._sums.is_real.all() else values.real
        )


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


def _modulus(values: Array) -> Array:
    squares = (values * values.conj()).real
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def _where_present(present: Array, values: Array) -> Array:
    present = present.reshape(present.shape + (values.ndim - present.ndim) * (1,))
    return jnp.where(present, values, jnp.nan)


Numbers = tuple[Array, Array, dict[str, Array]]
"""The energy, the gap and the observables."""


def ground_limits(sums: PartialSums) -> tuple[Numbers, Numbers]:
    """And their bars."""
    noise, own = sums.noise
    # The energy's round-off is the square of a state's.
    rows = jnp.stack([sums.energy, *sums.observables.values()])
    floor = noise / 100 + 4 * jnp.finfo(noise.dtype).eps * jnp.abs(
        lax.stop_gradient(sums.energy[0])
    )
    found = sums.limit(rows, jnp.stack([floor, *own.values()])[:, None], None, False)
    missing = jnp.isnan(sums.gap[0])
    gaps = sums.limit(jnp.where(missing, 0, sums.gap), noise, sums.bands.orders, True)
    values, errors = (_named(sums, *pair) for pair in zip(found, gaps, strict=True))
    return values, (errors[0] + sums.unseen(noise), *errors[1:])


@program(static=1)
def ground_numbers(part: Part, sums: PartialSums) -> Numbers:
    if part != Part.SUMS:
        return ground_limits(sums)[part]
    gaps = sums.part(part, sums.gap, sums.noise[0], sums.bands.orders)
    return _named(sums, jnp.stack([sums.energy, *sums.observables.values()]), gaps)


def _named(sums: PartialSums, rows: Array, gap: Array) -> Numbers:
    missing = jnp.isnan(sums.gap[0])
    gap = distrust(jnp.where(missing, jnp.nan, gap), sums.energy, missing)
    return rows[0], gap, dict(zip(sums.observables, rows[1:], strict=True))


def _angles(layout: Layout, k: Array) -> Array:
    return layout.vectors.astype(k.dtype) @ k


def momentum_of(layout: Layout, angles: Array) -> Array:
    """Cartesian, and a number on a chain."""
    momentum = np.linalg.inv(layout.vectors).astype(angles.dtype) @ angles
    return momentum[0] if layout.dimensions == 1 else momentum


def _offsets(layout: Layout, k: Array) -> Array:
    return jnp.exp(1j * (places(layout.geometry.lattice, layout.blocking.tile).astype(k.dtype) @ k))


@program(static=1)
def every_band(part: Part, sums: PartialSums, points: Array) -> Array:
    """(points, sublattices × slots), with NaN for the bands that are absent."""
    bands = sums.bands
    found = lax.map(lambda k: energies(bands, _angles(sums.layout, k)), points)
    return _where_present(
        bands.present[None], sums.part(part, found, sums.noise[0], bands.orders, True)
    )


@program(static=1)
def _weights(part: Part, sums: PartialSums, points: Array) -> Array:
    def at(k: Array) -> Array:
        return weights(
            sums.bands, sums.creation[""], _offsets(sums.layout, k), _angles(sums.layout, k)
        )

    found = lax.map(at, points) / sums.sites
    found = sums.part(part, found, _round_off(sums), sums.bands.orders, True)
    return _where_present(sums.bands.present[None], found)


@program(static=1)
def _structure_factor(part: Part, sums: PartialSums, points: Array) -> Array:
    def at(k: Array) -> Array:
        phases, offsets = sums.bands.phases(_angles(sums.layout, k)), _offsets(sums.layout, k)
        return jnp.einsum("orst,r,s,t->o", _mean(sums), phases, offsets.conj(), offsets).real

    return sums.part(part, lax.map(at, points) / sums.sites, _round_off(sums))


@program(static=1)
def _correlation(part: Part, sums: PartialSums, entries: Array) -> Array:
    return sums.part(part, _mean(sums)[:, *entries.T].mean(axis=1), _round_off(sums))


@program(static=1)
def _hopping(part: Part, sums: PartialSums, number: Array) -> Array:
    bands = sums.bands
    found = sums.part(
        part, jnp.moveaxis(bands.hopping[:, 0, number], 0, -1), sums.noise[0], bands.orders
    )
    present = bands.present[: len(found)]
    return _where_present(present[:, None] & present, found)


def _mean(sums: PartialSums) -> Array:
    """The correlations, over the sublattices that there are."""
    both = sums.correlations[""]
    return jnp.where(sums.bands.alternates.any(), both.mean(axis=1), both[:, 0])


def _round_off(sums: PartialSums) -> Array:
    size = jnp.abs(lax.stop_gradient(sums.correlations[""])).max()
    return tolerances(size.dtype).input * jnp.where(size > 0, size, 1)
