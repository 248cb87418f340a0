"""From the measurements that a user gives `fit_couplings` to checked arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.quantities import momenta
from .._expansion.scheme import Expansion, Series
from .._flow.result import by_name
from .._operators.hamiltonian import Hamiltonian, geometry_of
from .._runtime.precision import real_dtype
from .._runtime.status import is_traced
from .._thermal.result import Curves
from .._thermal.thermal import as_temperatures
from .masks import unmasked

_FORM = (
    "targets['dispersion'] must be a tuple (k, ω) or (k, ω, σ) of arrays. With at, ω has a row for "
    "each setting; for other momenta at each, give lists: ([k1, k2], [ω1, ω2])."
)


class Column(NamedTuple):
    """One kind of number, over the settings and any momenta."""

    values: Array
    missing: np.ndarray


class Targets(NamedTuple):
    """The dicts are by name, and their arrays have the shape in which the target was given."""

    values: dict[str, Array]
    errors: dict[str, Array] | None
    present: dict[str, np.ndarray]
    """False for a point of which anything is masked, and past the end of a short row."""
    k: Array | None
    """(settings, points, dimensions), for a measured band."""
    temperatures: dict[str, Array]
    """Of the targets that are curves."""


def targets_of(
    targets: Any, errors: Any, unset: np.ndarray, h: Hamiltonian, scheme: Any, temperatures: Any
) -> Targets:
    """``unset`` marks the masked settings. Its shape is () if there are no settings."""
    masks, curves = dict.fromkeys(by_name(None, None, h.observables), unset), {}
    if temperatures is not None:
        curves = _curves(targets, temperatures, h)
        masks |= {name: own.missing | unset[..., None] for name, own in curves.items()}
    k, has_band = None, _has_band(scheme)
    if isinstance(targets, Mapping) and "dispersion" in targets:
        if has_band:
            targets, errors, k, masks["dispersion"] = _with_band(targets, errors, unset, h)
        elif "dispersion" not in masks:
            raise ValueError(
                f"{scheme} gives no dispersion. Use an Expansion or a Series; or on a chain, "
                "Rings(sites, excitation={}), or with the band's charges: excitation={'Sz': 1}."
            )
    values = _columns(targets, "targets", masks)
    masks = {name: own.missing for name, own in values.items()}
    if errors is not None:
        errors = _columns(errors, "errors", masks)
        if len(errors) < len(values) or not all(
            is_traced(x) or (missing | (np.asarray(x) > 0)).all() for x, missing in errors.values()
        ):
            raise ValueError(f"errors must give a positive error for each of {list(values)}.")
        masks = {name: own.missing for name, own in errors.items()}
        errors = {name: lax.stop_gradient(own.values) for name, own in errors.items()}
    present = {name: np.asarray(~missing) for name, missing in masks.items()}
    if k is not None and not is_traced(k):
        counted = np.reshape(k, (-1, k.shape[-1]))[present["dispersion"].ravel()]
        if not np.isfinite(counted).all():
            raise ValueError("k holds NaN or infinity. Leave those points out, or mask them.")
    return Targets(
        {name: own.values for name, own in values.items()},
        errors,
        present,
        k,
        {n: x.values for n, x in curves.items()},
    )


def nearest_band(bands: Array, energies: Any) -> tuple[np.ndarray, Array]:
    """For each point, as an index into (points, bands). Absent bands are NaN."""
    distances = jnp.nan_to_num(jnp.abs(lax.stop_gradient(bands) - energies[:, None]), nan=np.inf)
    return np.arange(len(bands)), distances.argmin(axis=1)


def _curves(targets: Any, temperatures: Any, h: Hamiltonian) -> dict[str, Column]:
    """The temperatures of each target that has any."""
    known = list(Curves(None, None, None, None, h.observables, h.observables).by_name())
    if not isinstance(targets, Mapping):
        raise ValueError(f"targets must be a dict with keys among {known}, not {targets!r}.")
    given = (
        temperatures if isinstance(temperatures, Mapping) else dict.fromkeys(targets, temperatures)
    )
    if not set(given) <= set(known) & set(targets):
        raise ValueError(
            f"Temperatures belong to targets among {known}, but were given for {list(given)}."
        )
    found = {}
    for name, own in given.items():
        values, missing = unmasked(own, "temperatures")
        values = as_temperatures(values, real_dtype()).reshape(-1)
        # A masked one must not be colder than the rest, or it could flag them.
        missing = missing.reshape(-1)
        found[name] = Column(
            lax.stop_gradient(jnp.where(missing, values[missing.argmin()], values)), missing
        )
    return found


def _has_band(scheme: Any) -> bool:
    if isinstance(scheme, Expansion | Series):
        return scheme.bands != 0
    return getattr(scheme, "excitation", None) is not None


def _with_band(
    targets: Mapping[str, Any], errors: Any, unset: np.ndarray, h: Hamiltonian
) -> tuple[Any, Any, Array, np.ndarray]:
    """The targets and errors with ω and σ; the momenta; and the points that lack one."""
    if not isinstance(points := targets["dispersion"], tuple | list) or len(points) not in (2, 3):
        raise ValueError(_FORM)
    given = {"k": points[0], "ω": points[1]}
    if len(points) == 3 or (isinstance(errors, Mapping) and "dispersion" in errors):
        given["σ"] = points[2] if len(points) == 3 else errors["dispersion"]
    lengths = {name: _uneven_lengths(x) if unset.ndim else None for name, x in given.items()}
    if any(lengths[name] != lengths["ω"] for name in given if name == "k" or lengths[name]):
        raise ValueError(f"At each setting, k, ω and σ must have equally many points. {_FORM}")
    band = {
        name: _padded(x, name) if lengths[name] else Column(*unmasked(x, name))
        for name, x in given.items()
    }

    dimensions = len(geometry_of(h).lattice.vectors)
    k, shape = momenta(band["k"].values, dimensions, real_dtype())
    missing = band["k"].missing.reshape(-1, dimensions).any(axis=1)
    if unset.ndim and shape[:1] == unset.shape and shape == band["ω"].missing.shape:
        # [(k1, ω1), (k2, ω2)] has the same shape, and would be read as momenta k1 and ω1.
        in_pairs = isinstance(points, list) or isinstance(points[0], tuple)
        if in_pairs and len(shape) > 1 and len(points) == len(unset):
            raise ValueError(_FORM)
        k = k.reshape(len(unset), -1, dimensions)
        missing = (missing.reshape(len(unset), -1) | unset[:, None]).reshape(shape)
    else:
        k, missing = jnp.broadcast_to(k, (unset.size, *k.shape)), missing | unset[..., None]
    errors = {**(errors or {}), "dispersion": band["σ"]} if "σ" in band else errors
    return {**targets, "dispersion": band["ω"]}, errors, lax.stop_gradient(k), missing


def _uneven_lengths(rows: Any) -> list[int] | None:
    """Those of a list of rows, if they differ."""
    try:
        lengths = [len(row) for row in rows]
    except TypeError:
        return None
    return lengths if len(set(lengths)) > 1 else None


def _padded(rows: Any, name: str) -> Column:
    """As one array, in which the short rows end in missing points."""
    columns = [Column(*unmasked(row, name)) for row in rows]
    shape = max((own.missing.shape for own in columns), key=lambda shape: shape[0])
    values = jnp.ones((len(columns), *shape), real_dtype())
    missing = np.ones(values.shape, bool)
    for i, own in enumerate(columns):
        if count := len(own.missing):
            if own.missing.shape[1:] != shape[1:]:
                raise ValueError(f"The points of {name} differ in their number of components.")
            values = values.at[i, :count].set(jnp.asarray(own.values, values.dtype))
            missing[i, :count] = own.missing
    return Column(values, missing)


def _columns(data: Any, what: str, masks: dict[str, np.ndarray]) -> dict[str, Column]:
    """Each in the shape of its mask, to which it adds its own."""
    if not isinstance(data, Mapping) or not data or not set(data) <= set(masks):
        raise ValueError(f"{what} must be a dict with keys among {list(masks)}, not {data!r}.")
    columns = {}
    for name in (name for name in masks if name in data):
        own, title, shape = data[name], f"{what}[{name!r}]", masks[name].shape
        value, missing = own if isinstance(own, Column) else unmasked(own, title)
        value = jnp.asarray(value, real_dtype())
        if value.shape not in (shape, ()):
            further = "momentum" if name == "dispersion" else "temperature, if any"
            raise ValueError(
                f"{title} has shape {value.shape}, but must have {shape}: one value for "
                f"each setting in at, if any, and each {further}."
            )
        missing = np.asarray(missing | masks[name])
        if not is_traced(value) and not (np.isfinite(value) | missing).all():
            raise ValueError(
                f"{title} holds NaN or infinity. Leave those points out, or mask them with "
                "np.ma.masked_invalid."
            )
        columns[name] = Column(jnp.broadcast_to(value, shape), missing)
    return columns
