"""What `thermal` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._expansion.blocks import Layout
from .._expansion.boxes import displacements_of
from .._expansion.limits import Part
from .._expansion.quantities import momenta, pairs_between
from .._expansion.scheme import Expansion
from .._lattices.lattice import Geometry
from .._runtime.batching import constant
from .._runtime.programs import program
from .._runtime.status import Reported, Status
from .._runtime.tables import Columns, as_text, columns_of, with_bar
from .._sequences.euler import limit_of_alternating
from .._sequences.orders import Limit

_UNGUARDED = 2
"""The margin on the bar of a correlation, which no neighbouring temperatures check."""
_NO_SUSCEPTIBILITY = (
    "a step's dropped states add to it, or it is Modulated on several sites and the block lacks "
    "its period"
)


class Curves(NamedTuple):
    """The numbers of a `Thermal`, or their bars, sums or derivatives."""

    free_energy: Any
    energy: Any
    entropy: Any
    heat_capacity: Any
    observables: dict[str, Any]
    susceptibilities: dict[str, Any]

    def by_name(self) -> dict[str, Any]:
        """As fits, plots and tables call them."""
        own = dict(zip(self._fields[:4], self, strict=False))
        own |= {"observables." * (n in own) + n: x for n, x in self.observables.items()}
        return own | {f"susceptibilities.{n}": x for n, x in self.susceptibilities.items()}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ThermalSums:
    """Per site. The axes of the temperatures come first, and that of the orders last."""

    curves: Curves
    correlations: dict[str, Array]
    """(displacements, sites, sites) between those, over the sites of a cell's blocks."""
    unseen: Array
    """What the loops that no cluster holds may add, as a share of the first change."""
    geometry: Geometry = dataclasses.field(metadata={"static": True})
    block: Any = dataclasses.field(metadata={"static": True})
    sites: int = dataclasses.field(metadata={"static": True})
    """In a cell's blocks."""
    axes: int = dataclasses.field(metadata={"static": True})
    """Of the temperatures: 0 or 1."""


@program()
def limit_of(sums: Array, unseen: Array, noise: Any = 0) -> Limit:
    """Of real ``sums`` whose first axes are those of ``unseen``."""
    share = unseen.reshape(unseen.shape + (sums.ndim - 1 - unseen.ndim) * (1,))
    value, error = limit_of_alternating(sums, noise)
    first = jnp.abs(jax.lax.stop_gradient(sums[..., 1:3] - sums[..., :1])).max(axis=-1)
    return Limit(value, error + share * first)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Thermal(Reported):
    """The result of `thermal`. Its numbers are per site, with a last axis over the temperatures.

    Boltzmann's constant is 1. ``errors`` and ``partial_sums`` have the same names and methods.

    Attributes:
        temperatures: as they were given.
        free_energy, energy, entropy, heat_capacity: at fixed couplings, so also at a fixed field
            or chemical potential, whose term counts in the energy.
        observables: the mean of each, by name. A `Modulated` one is a modulus.
        susceptibilities: for each observable O, the slope of its mean by h in H - h O.
        status: a `Status` value for each temperature.
        lowest_temperature: the coldest that was tried and above which none fails; 0 if none does.
        scheme: the scheme that was used, or chosen.
    """

    temperatures: Array
    free_energy: Array
    energy: Array
    entropy: Array
    heat_capacity: Array
    observables: dict[str, Array]
    susceptibilities: dict[str, Array]
    status: Array
    lowest_temperature: Array = dataclasses.field(repr=False)
    _bars: Curves = dataclasses.field(repr=False)
    _sums: ThermalSums = dataclasses.field(repr=False)
    scheme: Expansion = dataclasses.field(metadata={"static": True})
    _account: ClassVar[str | None] = None
    """As in a `Solution`."""
    _messages: ClassVar[dict[Status, str]] = {
        Status.NOT_FINITE: "a coupling is NaN or infinite, or a temperature is not above zero",
        Status.NOT_CONVERGED: (
            "the sums do not settle, because of a transition or of correlations longer than the "
            "clusters; raise sites or the budget, or for a gapped phase use blocks"
        ),
        Status.OUT_OF_REACH: (
            "states that the step dropped are excited, or its own error is too large; keep more, "
            "raise its range, or pass the original model"
        ),
    }

    @property
    def errors(self) -> Any:
        """The bar of each number, as in ``errors.susceptibilities["m"]``."""
        return _View(self._bars, self._sums, Part.ERROR)

    @property
    def partial_sums(self) -> Any:
        """What each number was extrapolated from, with a last axis over the orders."""
        return _View(self._sums.curves, self._sums, Part.SUMS)

    @property
    def summary(self) -> str:
        """A row for each temperature, with the bars, and then the ``message``."""
        if np.ndim(self.lowest_temperature):
            raise ValueError("A summary is that of one model. For a scan, use message or save_csv.")
        bars = self._bars.by_name()
        columns = {"T": [f"{x:.4g}" for x in np.ravel(self.temperatures)]}
        for name, values in curves_of(self).by_name().items():
            columns[name] = list(map(with_bar, np.ravel(values), np.ravel(bars[name])))
        columns["status"] = self._columns()["status"].tolist()
        return f"{as_text(columns)}\n{self.message}"  # type: ignore[arg-type]

    def structure_factor(self, name: str, k: Any) -> Array:
        """<O(k)† O(k)> of one of the ``operators``, without any Bragg peak.

        ``k`` is Cartesian, as for a `Solution`. Its axes come before that of the temperatures.
        """
        return _View(None, self._sums, Part.VALUE).structure_factor(name, k)

    def correlation(self, name: str, position: Any, origin: Any = None) -> Array:
        """<O†(origin) O(position)> - <O†><O>. The origin is by default site 0 of cell 0."""
        return _View(None, self._sums, Part.VALUE).correlation(name, position, origin)

    @property
    def message(self) -> str:
        """How many temperatures have each status, and down to where the sums hold."""
        lines = super().message.replace(" points: ", " temperatures: ")
        lowest = np.ravel(constant(self.lowest_temperature))
        if not np.isfinite(lowest := lowest[~np.isnan(lowest)]).any():
            reach = "the sums hold at no temperature"
        else:
            reach = f"the sums hold down to T = {lowest.min():.3g}"
            reach += (
                f" at best, and {lowest.max():.3g} at worst" * (lowest.max() > lowest.min()).item()
            )
        notes = [reach, self._account]
        for name, values in constant(self.susceptibilities).items():
            if (np.isnan(values) & self.ok).any():
                notes.append(f"the susceptibility of {name!r} is NaN, as {_NO_SUSCEPTIBILITY}")
        return f"{lines}\n{'; '.join(filter(None, notes))}"

    def _columns(self) -> Columns:
        columns, bars = super()._columns(), columns_of("error", self._bars, self.status.shape)
        status = columns.pop("status")
        return columns | bars | {"status": status}


def curves_of(result: Any) -> Curves:
    return Curves(*(getattr(result, name) for name in Curves._fields))


def with_curves(result: Thermal, change: Callable[[Curves], Curves]) -> Thermal:
    """The same ``change`` to its numbers, their bars and their partial sums."""
    sums = dataclasses.replace(result._sums, curves=change(result._sums.curves))
    numbers = change(curves_of(result))._asdict()
    return dataclasses.replace(result, **numbers, _bars=change(result._bars), _sums=sums)


@dataclasses.dataclass(frozen=True, repr=False)
class _View:
    """One `Part` of a result's numbers."""

    _curves: Curves | None
    _sums: ThermalSums
    _part: Part

    def __getattr__(self, name: str) -> Any:
        if name not in Curves._fields:
            raise AttributeError(f"{name!r} is none of {Curves._fields}.")
        return getattr(self._curves, name)

    def structure_factor(self, name: str, k: Any) -> Array:
        layout, (own, steps) = self._layout, self._of(name)
        k, shape = momenta(k, layout.dimensions, self._sums.unseen.dtype)
        between = (steps @ layout.vectors)[:, None, None] + layout.places - layout.places[:, None]
        phases = jnp.exp(1j * jnp.asarray(between, k.dtype) @ k.T)
        sums = jnp.einsum("...rsto,rstk->...ko", own, phases, precision="highest").real
        found, front = self._part_of(sums / self._sums.sites), self._sums.unseen.ndim
        found = found.reshape(*found.shape[:front], *shape, *found.shape[front + 1 :])
        return jnp.moveaxis(found, front - 1, front - 1 + len(shape)) if self._sums.axes else found

    def correlation(self, name: str, position: Any, origin: Any = None) -> Array:
        own, steps = self._of(name)
        entries = pairs_between(self._layout, steps, position, origin)
        sums = own[..., *entries.T, :].mean(axis=-2)
        if not jnp.iscomplexobj(sums):
            return self._part_of(sums)
        real, imaginary = self._part_of(sums.real), self._part_of(sums.imag)
        return jnp.hypot(real, imaginary) if self._part == Part.ERROR else real + 1j * imaginary

    @property
    def _layout(self) -> Layout:
        return Layout(self._sums.geometry, self._sums.block)

    def _of(self, name: str) -> tuple[Array, np.ndarray]:
        if not isinstance(name, str) or name not in self._sums.correlations:
            raise ValueError(
                f"{name!r} is none of {list(self._sums.correlations)}. Correlations take time, so "
                "name the operator in thermal(..., operators={'Sz': spin.Sz(0)})."
            )
        own = self._sums.correlations[name]
        return own, displacements_of(self._layout.dimensions, own.shape[-4])

    def _part_of(self, sums: Array) -> Array:
        if self._part == Part.SUMS:
            return sums
        value, error = limit_of(sums, self._sums.unseen)
        return value if self._part == Part.VALUE else _UNGUARDED * error
