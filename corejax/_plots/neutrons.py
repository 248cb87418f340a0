"""Maps of what neutrons see, with measured points on top."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._materials.measurements import Measurement
from .._materials.neutrons import Spectrum
from .._materials.units import as_hkl, size_of, whole, with_gaps
from .expansions import along_path
from .results import current_axes

_OFF_PATH = 0.02
"""1/Å. A measured point that is farther from the path is not drawn."""
_POINTS = {"fmt": "o", "markersize": 3.5, "color": "w", "mec": "k", "mew": 0.5, "elinewidth": 0.8}


def intensities(
    spectrum: Spectrum,
    path: Any,
    energies: Any,
    resolution: Any,
    *,
    measured: Any = None,
    labels: Sequence[str] | None = None,
    points: int = 200,
    ax: Any = None,
) -> Any:
    """Draw `Spectrum.broadened` along straight lines between corners (h, k, l); return the axes.

    Args:
        measured: a `Measurement` of energies; or (hkl, meV), with or without errors after those.
            The legend counts the points that lie off the path.
        labels: one for each corner.
    """
    reciprocal, corners = _reciprocal(spectrum), as_hkl(whole(path, "path"), "path")
    marks, x, q = along_path(np.atleast_2d(corners) @ reciprocal, points, labels)
    ax = _drawn(
        x, energies, spectrum.broadened(q @ np.linalg.inv(reciprocal), energies, resolution), ax
    )
    if measured is not None:
        where, *rest = _measured(measured)
        starts, legs = corners[:-1] @ reciprocal, np.diff(corners @ reciprocal, axis=0)
        apart = (as_hkl(where) @ reciprocal)[:, None] - starts
        shares = (np.sum(apart * legs, axis=-1) / np.sum(legs**2, axis=-1)).clip(0, 1)
        near = np.linalg.norm(apart - shares[..., None] * legs, axis=-1) < _OFF_PATH
        rows, off = near.nonzero()[0], np.sum(~near.any(axis=1))
        label = "measured" + f" ({off} off the path)" * bool(off)
        places = (marks[:-1] + shares * np.diff(marks))[near]
        ax.errorbar(places, *(own[rows] for own in rest), label=label, **_POINTS)
        ax.legend()
    ax.set_xticks(marks, labels or [hkl_label(corner) for corner in corners])
    ax.set(xlim=(0, marks[-1]), xlabel="(h, k, l)")
    return ax


def powder(
    spectrum: Spectrum,
    momenta: Any,
    energies: Any,
    resolution: Any,
    *,
    measured: Any = None,
    directions: int = 1000,
    ax: Any = None,
) -> Any:
    """Draw `Spectrum.powder`; return the axes.

    Args:
        measured: (Q, meV), with or without errors after those; or a `Measurement` of energies.
    """
    reciprocal, lengths = _reciprocal(spectrum), whole(momenta, "momenta")
    values = spectrum.powder(lengths, energies, resolution, directions=directions)
    ax = _drawn(lengths, energies, values, ax)
    if measured is not None:
        where, *rest = _measured(measured)
        where = np.linalg.norm(as_hkl(where) @ reciprocal, axis=1) if where.ndim > 1 else where
        ax.errorbar(where, *rest, label="measured", **_POINTS)
        ax.legend()
    ax.set(xlabel="Q (1/Å)")
    return ax


def hkl_label(hkl: Any) -> str:
    """One below the other, so that neighbouring ones do not collide."""
    return "\n".join(f"{x + 0:.3g}" for x in np.asarray(hkl).round(6))


def _reciprocal(spectrum: Any) -> np.ndarray:
    if not isinstance(spectrum, Spectrum):
        raise TypeError(f"Expected the result of Magnet.spectrum, not {type(spectrum).__name__}.")
    return spectrum._scatterers.momenta(np.eye(3))


def _drawn(x: np.ndarray, energies: Any, values: Any, ax: Any) -> Any:
    if np.ndim(values) != 2 or min(values.shape) < 2:
        raise ValueError("A map needs a list of momenta and one of energies, each of two or more.")
    if not np.isfinite(values).any():
        raise ValueError("This spectrum has no band. Its message says why.")
    ax = current_axes() if ax is None else ax
    mesh = ax.pcolormesh(
        x, whole(energies, "energies"), np.transpose(values), vmin=0, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="barn / (sr meV ion)")
    ax.set(ylabel="energy (meV)")
    return ax


def _measured(given: Any) -> list[np.ndarray]:
    """Where they lie, their energies in meV, and any errors; without the masked ones."""
    if isinstance(given, Measurement) and given.quantity == "energy":
        unit, kept = size_of("energy", given.unit), ~np.asarray(given.masked)
        columns = [unit * np.asarray(x) for x in (given.values, given.errors) if x is not None]
        return [x[kept] for x in (np.asarray(given.hkl), *columns)]
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise TypeError("measured must be a Measurement of energies, or (momenta, meV, errors).")
    (where, unplaced), *rest = (with_gaps(x, "measured") for x in given)
    if any(x.shape not in ((), where.shape[:1]) for x, _ in rest) or not where.ndim:
        raise ValueError("In measured, each momentum needs one energy.")
    kept = ~unplaced.reshape(len(where), -1).any(axis=1) & ~rest[0][1] & ~rest[-1][1]
    return [where[kept], *(np.broadcast_to(x, kept.shape)[kept] for x, _ in rest)]
