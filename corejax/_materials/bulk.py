"""What a magnetometer and a calorimeter see."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._expansion.scheme import Expansion
from .._operators.hamiltonian import Hamiltonian
from .._runtime.checks import positive_number
from .._runtime.precision import real_dtype
from .._runtime.programs import program
from .._runtime.status import Reported, first_problem, is_traced
from .._runtime.tables import as_text, with_bar
from .._solve.choose import DEFAULT_BUDGET
from .._thermal.choice import chosen_thermal
from .._thermal.result import Curves, Thermal, curves_of, limit_of
from .._thermal.solve import heatable, thermal_of
from .._thermal.thermal import as_temperatures
from .bonds import Sites
from .crystal import sites_of
from .spin_model import SpinModel
from .units import CURIE, GAS_CONSTANT, KELVIN

_UNITS = "emu/mol", "μB", "J/(mol K)", "J/(mol K)"


class Bulk(NamedTuple):
    """In the units of `Thermodynamics`."""

    susceptibility: Any
    magnetization: Any
    heat_capacity: Any
    entropy: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Thermodynamics(Reported):
    """The result of `Magnet.thermal`. Its axes are those of the fields, then of the temperatures.

    Attributes:
        temperatures, fields: of each point, in K and in tesla.
        susceptibility: dM/dH along the field, in emu per mole of magnetic ions.
        magnetization: along the field, in Bohr magnetons for each ion.
        heat_capacity, entropy: at a fixed field, in J/(mol K).
        errors: the bars of those four, under the same names.
        status: a `Status` value for each point.
        scheme: the scheme that was used, or chosen.
    """

    temperatures: Array
    fields: Array
    susceptibility: Array
    magnetization: Array
    heat_capacity: Array
    entropy: Array
    errors: Bulk
    status: Array
    scheme: Expansion = dataclasses.field(metadata={"static": True})
    _messages = Thermal._messages

    @property
    def summary(self) -> str:
        """A row for each point, with the bars and the units, and then the ``message``."""
        points = {"B (T)": self.fields, "T (K)": self.temperatures}
        columns: Any = {name: [f"{x:.4g}" for x in np.ravel(own)] for name, own in points.items()}
        for name, unit, bars in zip(Bulk._fields, _UNITS, self.errors, strict=True):
            values = np.ravel(getattr(self, name))
            columns[f"{name} ({unit})"] = list(map(with_bar, values, np.ravel(bars)))
        columns["status"] = self._columns()["status"].tolist()
        return f"{as_text(columns)}\n{self.message}"


class Setting(NamedTuple):
    """Temperatures in K and fields in tesla, as lists; the results are (fields, temperatures)."""

    temperatures: Any
    fields: Any
    along: Any
    moments: bool = True
    """Without them only C and S are known, and an anisotropic magnet keeps its symmetries."""

    def directions(self, model: SpinModel) -> list[tuple[float, np.ndarray]]:
        """Each with its share in the mean."""
        direction = model.direction(self.along, self.fields)
        if self.along is not None:
            return [(1, model.unit_vector(self.along))]
        if direction is not None or model.has_no_axes or not self.moments:
            return [(1, np.eye(3)[2])]
        return _of_a_powder(sites_of(model.crystal))

    def hamiltonian(
        self, model: SpinModel, scheme: Any, field: Any, direction: np.ndarray
    ) -> Hamiltonian:
        has_field = model.direction(self.along, self.fields) is not None
        h = model.hamiltonian(field, direction if has_field else None)
        observables = {"m": model.moment(direction)[1]} if self.moments else None
        return heatable(h, scheme, observables, real_dtype())

    def in_units_of(self, model: SpinModel) -> Any:
        return as_temperatures(self.temperatures, real_dtype()) * (KELVIN / model.unit)

    def hardest(self, model: SpinModel, scheme: Any) -> Hamiltonian:
        """The one with the least symmetry, by which a scheme is chosen."""
        field = abs(self.fields).max()
        return self.hamiltonian(model, scheme, field, self.directions(model)[-1][1])


def _of_a_powder(sites: Sites) -> list[tuple[float, np.ndarray]]:
    """The mean over z, x and y. Axes that symmetry gives one susceptibility are solved once."""
    axes = np.eye(3)[[2, 0, 1]]
    turned = sites.turns @ axes.T
    squares = np.einsum("oai,obi->iab", turned, turned).reshape(3, -1)
    firsts = np.isclose(squares[:, None], squares).all(axis=2).argmax(axis=1)
    return [(count / 3, axes[i]) for i, count in enumerate(np.bincount(firsts)) if count]


def bulk_of(
    model: SpinModel, scheme: Expansion, setting: Setting, dropped: int = 0
) -> tuple[Bulk, Bulk, Array]:
    """With the bars and the statuses. The numbers are those without the last ``dropped`` orders."""

    def at(share: float, direction: np.ndarray, field: Any) -> tuple[Bulk, Bulk, Array]:
        h = setting.hamiltonian(model, scheme, field, direction)
        result = thermal_of(h, scheme, setting.in_units_of(model))
        curves = _without_last(dropped, result) if dropped else curves_of(result)
        factors = np.array([share, model.unit], real_dtype()), model.moment(direction)[0]
        return *_in_laboratory(*factors, curves, result._bars), result.status

    found = []
    for own in setting.directions(model):
        if len(setting.fields) > 1:
            found.append(jax.vmap(functools.partial(at, *own))(jnp.asarray(setting.fields)))
        else:
            found.append(jax.tree.map(lambda x: x[None], at(*own, setting.fields[0])))
    values, bars = jax.tree.map(lambda *x: sum(x), *(own[:2] for own in found))
    return values, bars, first_problem(*(own[2] for own in found))


@program(static=1)
def _without_last(dropped: int, result: Thermal) -> Curves:
    """Two sums are kept, since the first knows no coupling between the blocks."""

    def limit(sums: Array) -> Array:
        if (count := sums.shape[-1] - dropped) < 3:
            return sums[..., 1]
        return limit_of(sums[..., :count], result._sums.unseen).value

    return jax.tree.map(limit, result._sums.curves)


@program()
def _in_laboratory(units: Any, g: Any, values: Curves, bars: Curves) -> tuple[Bulk, Bulk]:
    """``units`` are a share of the mean, and the model's energy in meV. The moment is -g m."""

    def converted(own: Curves) -> Bulk:
        chi, m = (x.get("m", np.nan * own.entropy) for x in (own.susceptibilities, own.observables))
        heat = GAS_CONSTANT * own.heat_capacity, GAS_CONSTANT * own.entropy
        return Bulk(*(units[0] * x for x in (CURIE / units[1] * g**2 * chi, -g * m, *heat)))

    return converted(values), jax.tree.map(jnp.abs, jax.lax.stop_gradient(converted(bars)))


def thermodynamics_of(
    model: SpinModel, scheme: Any, budget: float | None, temperatures: Any, fields: Any, along: Any
) -> Thermodynamics:
    if scheme is not None and budget is not None:
        raise ValueError("A scheme fixes the clusters. Drop it, or the budget.")
    if np.ndim(fields) > 1:
        raise ValueError("field must be a number or a list, in tesla. Its direction is along.")
    temperatures = as_temperatures(temperatures, real_dtype())
    fields = jnp.asarray(fields) if is_traced(fields) else fields
    setting = Setting(temperatures.reshape(-1), fields.reshape(-1), along)
    if scheme is None:
        seconds = positive_number(budget, "budget") or DEFAULT_BUDGET
        scheme = chosen_scheme(model, setting, seconds)
    values, bars, status = bulk_of(model, scheme, setting)
    points = jnp.broadcast_arrays(setting.temperatures, setting.fields[:, None])
    shape = fields.shape + temperatures.shape
    numbers = jax.tree.map(lambda x: x.reshape(shape), (*points, *values, bars, status))
    return Thermodynamics(*numbers, scheme=scheme)  # type: ignore[misc]


def chosen_scheme(model: SpinModel, setting: Setting, seconds: float) -> Expansion:
    """A field that is not conserved needs its own spectra, and so does each direction."""
    count = len(setting.directions(model)) * (1 if model.has_no_axes else len(setting.fields))
    h = setting.hardest(model, Expansion())
    return chosen_thermal(h, setting.in_units_of(model), None, None, seconds / count).scheme
