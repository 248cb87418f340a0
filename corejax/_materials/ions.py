"""Magnetic ions, and their form factors."""

import dataclasses
import re
from typing import Any

import numpy as np

from .._operators.sites import Spin
from .._runtime.packages import package
from .units import whole

_CORES = (54, range(57, 72)), (86, range(89, 104))
"""The electrons below an f shell, and the elements in which it fills."""
_AT_ZERO = 0.02
"""How far from 1 a form factor may begin. The tabulated fits miss by up to 1%."""


@dataclasses.dataclass(frozen=True, init=False)
class Ion:
    """A magnetic ion.

    Attributes:
        spin: 1/2, 1, 3/2, ...; for a doublet, the effective spin 1/2.
        form_factor: only intensities need one. It is the name of a tabulated ion, such as "Cu2+";
            the coefficients (A, a, B, b, C, c, D) of A exp(-a s²) + ... + D, with s = Q / 4π; or
            any function of an array of Q in 1/Å. A tabulated one is that of the spin alone, and
            for an f shell the dipole approximation with the Landé factor of Hund's rules.
    """

    spin: float
    form_factor: Any

    def __init__(self, spin: float, form_factor: Any = None) -> None:
        Spin(spin)
        if not (form_factor is None or isinstance(form_factor, str) or callable(form_factor)):
            numbers = whole(form_factor, "form_factor")
            if numbers.ndim != 1 or len(numbers) % 2 == 0:
                raise ValueError("The coefficients of a form factor are (A, a, B, b, C, c, D).")
            form_factor = tuple(numbers.tolist())
        object.__setattr__(self, "spin", float(spin))
        object.__setattr__(self, "form_factor", form_factor)
        if form_factor is not None:
            (start,) = form_factor_of(self, np.zeros(1))
            if not abs(start - 1) < _AT_ZERO:
                raise ValueError(f"A form factor is 1 at Q = 0, but this one is {start:.3g}.")


def form_factor_of(ion: Ion, q: np.ndarray) -> np.ndarray:
    own = ion.form_factor
    if own is None:
        raise ValueError("Intensities need each ion's form factor, as in Ion(1 / 2, 'Cu2+').")
    if isinstance(own, str):
        return _tabulated(own, q)
    if callable(own):
        return np.broadcast_to(np.asarray(own(q), float), q.shape)
    return np.exp(-np.multiply.outer((q / 4 / np.pi) ** 2, own[1::2])) @ own[:-1:2] + own[-1]


def _tabulated(name: str, q: np.ndarray) -> np.ndarray:
    parts = re.fullmatch(r"([A-Z][a-z]?)(\d)\+?", name.replace(" ", ""))
    if parts is None:
        raise ValueError(f"An ion is named by its element and charge, as 'Cu2+'; not {name!r}.")
    element, charge = getattr(package("periodictable"), parts[1], None), int(parts[2])
    known = {n: x for n, x in getattr(element, "magnetic_ff", {}).items() if hasattr(x, "j0")}
    if element is None or charge not in known:
        others = ", ".join(f"{parts[1]}{n}+" for n in known)
        raise ValueError(
            f"No form factor is tabulated for {name}{f', only for {others}' * bool(known)}. Name "
            "a similar ion, or give the coefficients (A, a, B, b, C, c, D) or a function of Q."
        )
    orbital = _orbital_share(element.number, charge)
    if orbital and not hasattr(known[charge], "j2"):
        return known[charge].J_Q(q)
    return known[charge].j0_Q(q) + (orbital and orbital * known[charge].j2_Q(q))


def _orbital_share(number: int, charge: int) -> float:
    """2 / g - 1 of an f shell, by Hund's rules. A crystal field quenches that of a d shell."""
    electrons = next((number - core - charge for core, row in _CORES if number in row), 0)
    unpaired = min(electrons, 14 - electrons)
    spin, orbit = unpaired / 2, unpaired * (7 - unpaired) / 2
    total = abs(orbit - spin) if electrons < 7 else orbit + spin
    if unpaired <= 0 or not total:
        return 0
    return 2 / (1.5 + (spin * (spin + 1) - orbit * (orbit + 1)) / (2 * total * (total + 1))) - 1
