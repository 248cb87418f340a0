"""The laboratory's units, and numbers as people hold them."""

import warnings
from typing import Any

import numpy as np

from .._fits.masks import unmasked

# The defining constants of the SI; then CODATA 2022, in J/T and m.
_BOLTZMANN, _AVOGADRO, _CHARGE = 1.380649e-23, 6.02214076e23, 1.602176634e-19
_PLANCK, _LIGHT = 6.62607015e-34, 299792458
_MAGNETON, _ELECTRON_RADIUS, _NEUTRON_MOMENT = 9.2740100657e-24, 2.8179403205e-15, 1.91304276

_MEV = _CHARGE / 1e3
KELVIN, TESLA = _BOLTZMANN / _MEV, _MAGNETON / _MEV
"""k_B × 1 K and μ_B × 1 T, in meV."""
GAS_CONSTANT = _AVOGADRO * _BOLTZMANN
CURIE = _AVOGADRO * _MAGNETON**2 / _MEV / 10
"""N_A μ_B² in emu meV/mol. An emu/mol is 10 J/(T² mol)."""
CROSS_SECTION = (_NEUTRON_MOMENT * _ELECTRON_RADIUS / 2) ** 2 / 1e-28
"""(γ r₀ / 2)² in barn: that of a moment of one Bohr magneton."""

UNITS = {
    "energy": {
        "meV": 1.0,
        "K": KELVIN,
        "1/cm": 100 * _PLANCK * _LIGHT / _MEV,
        "THz": 1e12 * _PLANCK / _MEV,
    },
    "intensity": {"barn/sr": 1.0, "arbitrary": 1.0},
    "susceptibility": {"emu/mol": 1.0, "m^3/mol": 1e6 / (4 * np.pi)},
    "heat_capacity": {"J/(mol K)": 1.0},
    "magnetization": {"muB": 1.0, "emu/mol": 1e-3 / (_AVOGADRO * _MAGNETON)},
}
"""For each quantity, each of its units in the first."""


def size_of(quantity: str, unit: Any) -> float:
    if not isinstance(unit, str) or unit not in UNITS[quantity]:
        raise ValueError(f"The unit must be one of {list(UNITS[quantity])}, not {unit!r}.")
    return UNITS[quantity][unit]


def with_gaps(given: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Real numbers from a list, an array or a table's columns; and which of them are masked."""
    require_plain(given, name)
    if np.ma.isMaskedArray(given):
        given = np.ma.MaskedArray(given, dtype=object)
    filled, missing = unmasked(given, name)
    cells = np.asarray(filled, object)
    values = np.array([_real(x) for x in cells.ravel()]).reshape(cells.shape)
    if not values.size:
        raise ValueError(f"{name} is empty.")
    if name == "hkl" and values.shape == (3, 3) and _may_be_columns(given):
        warnings.warn(
            "corejax: hkl is read as three points. If these are the columns h, k and l, join them "
            "with np.column_stack; if they are points, pass an array or a list.",
            RuntimeWarning,
            stacklevel=4,
        )
    if len(bad := np.argwhere(~np.isfinite(np.atleast_1d(values)))):
        row = f" in row {bad[0, 0]}" * bool(values.ndim)
        raise ValueError(
            f"{name} holds {np.atleast_1d(cells)[*bad[0]]!r}{row}, which is no finite real number. "
            "Correct it, or leave that row out, as dropna and np.ma.masked_invalid do."
        )
    return values, missing


def _may_be_columns(given: Any) -> bool:
    return isinstance(given, tuple) and all(hasattr(own, "shape") for own in given)


def whole(given: Any, name: str) -> np.ndarray:
    """As `with_gaps`, where none may be."""
    values, missing = with_gaps(given, name)
    if missing.any():
        raise ValueError(f"Some of {name} is masked. Leave those entries out.")
    return values


def require_plain(given: Any, name: str) -> None:
    """NumPy would drop the unit of a quantity from Pint or Astropy, and keep its number."""
    for own in given if isinstance(given, list | tuple) else [given]:
        if hasattr(type(own), "unit") or hasattr(type(own), "units"):
            raise TypeError(f"{name} carries a unit. Convert it to the one asked for, and drop it.")


def as_hkl(values: np.ndarray, name: str = "hkl") -> np.ndarray:
    if values.shape[-1:] != (3,):
        raise ValueError(
            f"{name} must be (h, k, l), or have a row of those for each point; but its shape is "
            f"{values.shape}. Join three columns with np.column_stack."
        )
    return values


def _real(cell: Any) -> float:
    try:
        return np.nan if isinstance(cell, bool | np.complexfloating) else float(cell)
    except (TypeError, ValueError):
        return np.nan
