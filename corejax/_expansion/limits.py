"""The partial sums that a solution keeps, and how each kind of them is taken to its limit."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._lattices.lattice import Geometry
from .._operators.hamiltonian import Hamiltonian, geometry_of, waves_of
from .._operators.terms import largest_entry
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._sequences.orders import FOR_POWER_TAIL, Limit, limit_of, power_tail, unsettled
from .._sequences.series import resummed, resummed_band
from .bands import Bands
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


class Powers(NamedTuple):
    """Of 1 / side, with which Goldstone modes make sums over boxes converge; else 0."""

    energy: Any
    observables: dict[str, Any]
    moments: Any
    """(sites, 3)"""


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
    moments: Array | None = dataclasses.field(default=None, kw_only=True)
    """(orders, waves, sites, 3), as from `moments_of`. Only boxes have them."""
    powers: Powers | None = dataclasses.field(default=None, kw_only=True)

    @property
    def layout(self) -> Layout:
        return Layout(self.geometry, self.block)

    def limit(self, sums: Array, noise: Any, usable: Any, ragged: bool) -> Limit:
        return limit_of(sums, noise, usable, ragged=ragged)

    def with_tails(self, sums: Array, noise: Array, powers: Array, is_energy: Any = False) -> Limit:
        """Of rows of sums over boxes, each with its round-off and one of the `Powers`."""
        plain, dimensions = limit_of(sums, noise[:, None]), self.bands.dimensions
        if sums.shape[-1] < FOR_POWER_TAIL or dimensions == 1:
            return plain
        value, error = power_tail(
            sums, noise, jnp.maximum(powers, 1).astype(sums.dtype), dimensions
        )
        # A symmetric observable is a derivative of the energy, and swings more than that.
        swings = (powers > dimensions) & ~np.asarray(is_energy)
        error += swings * (error + jnp.abs(sums[:, -1] - sums[:, -2]))
        error = lax.stop_gradient(jnp.maximum(error, unsettled(sums, noise)))
        return Limit(*jnp.where(powers > 0, jnp.stack([value, error]), jnp.stack(plain)))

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


def without_last(sums: PartialSums, dropped: int) -> PartialSums:
    """With the bands and their weights of so many fewer orders."""
    bands, count = sums.bands, len(sums.energy) - dropped
    magnons = bands.magnons and bands.magnons._replace(squares=bands.magnons.squares[:count])
    orders = jnp.minimum(bands.orders, count)
    bands = bands._replace(hopping=bands.hopping[:count], orders=orders, magnons=magnons)
    creation = {name: x[:count] for name, x in sums.creation.items()}
    return dataclasses.replace(sums, bands=bands, creation=creation)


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


def _modulus(values: Array) -> Array:
    return root_of((values * values.conj()).real)


def root_of(squares: Array) -> Array:
    """0 below zero, with a finite derivative there."""
    return jnp.where(squares <= 0, 0, jnp.sqrt(jnp.where(squares <= 0, 1, squares)))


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
    floors = jnp.stack([floor, *own.values()])
    if sums.powers is None:
        found = sums.limit(rows, floors[:, None], None, False)
    else:
        powers = jnp.stack([sums.powers.energy, *sums.powers.observables.values()])
        found = sums.with_tails(rows, floors, powers, np.arange(len(rows)) == 0)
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
