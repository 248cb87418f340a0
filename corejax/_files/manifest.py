"""Objects as a tree of JSON, with their arrays set apart. Nothing in one is ever executed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._expansion.bands import Bands, Magnons
from .._expansion.cluster_sum import ClusterSum
from .._expansion.limits import ConnectedSums, PartialSums, Powers, SeriesSums, UnitSums
from .._expansion.ring_band import RingBand
from .._expansion.scheme import Expansion, Series
from .._expansion.solution import Solution
from .._fits.convergence import Convergence
from .._fits.critical import CriticalPoint
from .._fits.extrapolation import Extrapolation
from .._fits.inverse import CouplingFit
from .._fits.power_law import PowerLaw
from .._flow.result import Flow
from .._flow.state import History
from .._free_fields.boson_chain import BosonChain
from .._free_fields.fermion_chain import FermionChain
from .._free_fields.fermion_modes import FermionRenormalization
from .._free_fields.gaussian import BestTime
from .._free_fields.normal_modes import BosonRenormalization
from .._lattices.blocking import Tile
from .._lattices.groups import Groups
from .._lattices.lattice import Geometry, Lattice
from .._lattices.supercells import alternating
from .._materials.bulk import Bulk, Thermodynamics
from .._materials.fit_result import Fit
from .._materials.ions import Ion
from .._materials.measurements import Measurement
from .._materials.neutrons import Scatterers, Spectrum
from .._operators.cells import Kind
from .._operators.ends import Ends, HadEnds
from .._operators.hamiltonian import LABELS, Hamiltonian
from .._operators.symmetry import Symmetry
from .._rings.scheme import Rings
from .._runtime.diagnostics import Diagnostics
from .._scans.results import Derivatives, Scan, SolutionScan, ThermalScan
from .._solve.block_levels import BlockLevels
from .._solve.levels import Levels
from .._step.check import Origin, StepCheck
from .._step.contract import Contraction
from .._step.dropped import Dropped
from .._step.kept_options import DensityMatrix, Given, InSectors
from .._step.patch_observables import Observed
from .._step.result import Renormalization
from .._step.scheme import Scheme
from .._thermal.result import Curves, Thermal, ThermalSums

FORMAT = 14
"""The names of these types and of their fields are the format. To change one, raise the number,
and convert older entries in `_upgraded`."""
TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(BestTime, BosonChain, BosonRenormalization, ClusterSum, Contraction, Convergence),
        *(CouplingFit, CriticalPoint, DensityMatrix, Derivatives, Diagnostics, Extrapolation),
        *(Flow, Given, Hamiltonian, History, InSectors, PowerLaw, Renormalization, Scan, Scheme),
        *(BlockLevels, FermionChain, FermionRenormalization),
        *(Ends, Geometry, HadEnds, Kind, Lattice, Symmetry, Tile),
        *(Bands, Expansion, Levels, PartialSums, RingBand, Rings, Solution, SolutionScan),
        *(ConnectedSums, Groups, Magnons, Powers, Series, SeriesSums, UnitSums),
        *(Curves, Dropped, Thermal, ThermalScan, ThermalSums),
        *(Bulk, Fit, Ion, Measurement, Scatterers, Spectrum, Thermodynamics),
        *(Observed, Origin, StepCheck),
    )
}
_LABELS: dict[Any, tuple[str, ...]] = {
    Hamiltonian: LABELS,
    Renormalization: ("_check",),
    **dict.fromkeys((Scan, SolutionScan, ThermalScan), ("_axes",)),
    **dict.fromkeys((Solution, Thermal), ("_account",)),
}
"""What an object knows beside its fields."""


def encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """Its arrays are appended to ``arrays``."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError("A traced value cannot be saved. Return it from jit first.")
    if isinstance(value, np.ma.MaskedArray):
        parts = np.asarray(value.data), np.ma.getmaskarray(value)
        return {"masked": [encoded(part, arrays) for part in parts]}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if isinstance(value.dtype, np.dtype) and value.dtype.kind in "biufc":
            arrays.append(np.asarray(value))
            return {"array": len(arrays) - 1}
        if not isinstance(value, str):
            raise TypeError(f"An array of {value.dtype} cannot be saved. Use numbers, or a list.")
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    kind = type(value)
    if kind in (dict, list, tuple):
        items = map(list, value.items()) if kind is dict else value
        return {kind.__name__: [encoded(item, arrays) for item in items]}
    if TYPES.get(kind.__name__) is not kind:
        raise TypeError(
            f"A {kind.__name__} cannot be saved. Use corejax's own types, arrays, numbers and "
            "strings, in dicts, lists and tuples."
        )
    fields = {name: encoded(getattr(value, name), arrays) for name in _names(kind)}
    return {"type": kind.__name__, "fields": fields}


def decoded(content: Any, version: int, array: Callable[[int], Any]) -> Any:
    """The inverse of `encoded`, in any format so far. ``array`` gives one by its number."""

    def build(entry: Any, key: bool = False) -> Any:
        if not isinstance(entry, dict):
            return entry
        if "type" in entry:
            kind = TYPES[entry["type"]]
            fields = {name: build(field, key) for name, field in entry["fields"].items()}
            return _instance(kind, _upgraded(kind, fields, version))
        ((name, items),) = entry.items()
        if name == "array":
            # The key of a dict must be hashable, which a NumPy number is and an array is not.
            return np.asarray(array(items))[()] if key else array(items)
        if name == "dict":
            return {build(k, True): build(v) for k, v in (item["list"] for item in items)}
        parts = [build(item, key) for item in items]
        if name == "masked":
            return np.ma.MaskedArray(np.array(parts[0]), np.array(parts[1]))
        return complex(*parts) if name == "complex" else {"list": list, "tuple": tuple}[name](parts)

    return build(content)


def for_jax(array: np.ndarray) -> Any:
    """A JAX array, unless JAX would round the numbers or does not know their type."""
    known = array.dtype.isnative and array.dtype.char not in "gG"
    exact = known and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jnp.asarray(array) if exact else array


def _upgraded(kind: Any, fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Format 1 has no open ends. Those of a step were lost, and an open patch now says so.

    Up to format 2, a fit has no covariance. Up to format 3, the phase of a solution is unknown.
    Up to format 4, rings seek no excitation, and sites have no flux, which is a `Kind`'s default.
    Up to format 5, no symmetry is an SU(2), and a step lacks what `solve` needs of it.
    Up to format 6, the derivatives of a scan have no bars.
    Up to format 7, all clusters are boxes, and no critical point comes from a series.
    Up to format 9, two sublattices alternate or do not, no wavevector or moment is known, and the
    sites of a plane are of one kind. Up to format 10, a step does not record what it dropped.
    Up to format 12, no step is a series, and none keeps its original model or a check against it.
    In format 13, a check has seen no observable.
    """
    if version < 14 and kind is StepCheck:
        return fields | {"_observed": {}}
    if version < 13 and kind is Scheme:
        return fields | {"order": None}
    if version < 13 and kind is Renormalization:
        fields = fields | dict.fromkeys(("_origin", "_earlier", "_check"))
    if version < 11 and kind is Renormalization:
        fields = fields | {"_dropped": None}
    if version < 10 and kind is Lattice:
        return fields | {"_unmerged": None}
    if version < 10 and kind is Bands:
        axes, real = np.asarray(fields.pop("alternates")), fields["hopping"].real.dtype
        return fields | {
            "cell": for_jax(alternating(axes)),
            "pitch": for_jax(np.zeros(axes.shape, real)),
        }
    if version < 10 and issubclass(kind, PartialSums):
        return fields | {"moments": None, "powers": None}
    if version < 10 and issubclass(kind, Solution):
        like = {"wavevector": fields["gap_momentum"], "wavevector_error": fields["gap"]}
        fields = fields | {name: for_jax(np.full_like(x, np.nan)) for name, x in like.items()}
    if version < 10 and kind is Expansion:
        fields = fields | {"cell": None}
    if version < 8 and kind is Expansion:
        return fields | {"clusters": "boxes"}
    if version < 8 and kind is CriticalPoint:
        return fields | {"_exponent": None}
    if version < 7 and kind is SolutionScan:
        fields = fields | {"_errors": ()}
    if version < 6 and kind is Symmetry:
        return fields | {"raising": None}
    if version < 6 and kind is Renormalization:
        fields = fields | {"_sites": 0, "_connected": {}}
    if version < 5 and kind is Rings:
        return fields | {"excitation": None}
    if version < 5 and issubclass(kind, Solution):
        fields = fields | {"_band": None}
    if version < 4 and issubclass(kind, Solution):
        return fields | {"phase": 0 * fields["status"], "_account": None}
    if version < 3 and kind is CouplingFit:
        return fields | {"covariance": None}
    if version < 2 and kind is Hamiltonian:
        return fields | {"_had_ends": HadEnds(), "_species": None, "_ends": None}
    if version < 2 and kind is Renormalization:
        object.__setattr__(fields["hamiltonian"], "_had_ends", HadEnds(fields["scheme"].regroup))
        return fields | {"_ends": None}
    return fields


def _instance(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    # Past the constructor, which takes what users write.
    value = object.__new__(kind)
    for name in _names(kind):
        object.__setattr__(value, name, fields[name])
    return value


def _names(kind: Any) -> list[str]:
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    return [*names, *_LABELS.get(kind, ())]
