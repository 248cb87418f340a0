"""The finite pieces of a lattice that users ask for, by their size and their boundaries."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from .._runtime.memory import count_states
from .._runtime.status import is_traced
from .lattice import Geometry
from .patch import Patch

Size = int | tuple[int, ...]
Periodic = bool | tuple[bool, ...]

_MOST_SITES = 100_000
"""Every copy of every term is listed, whatever the number of states."""


def box_of(geometry: Geometry, count: int, size: Any, periodic: Any) -> Patch:
    """The patch, for an operator of ``count`` terms."""
    if (sites := _sites_in(geometry, size)) > _MOST_SITES:
        raise MemoryError(f"That patch has {sites} sites, but the limit is {_MOST_SITES}.")
    return geometry.box(_extent(geometry, size), count, closed_directions(geometry, periodic))


def unwrapped(patch: Patch, terms: tuple[Any, ...]) -> Patch:
    """Without the copies that land on one site twice. It raises unless their terms are zero."""
    placements = []
    for where, term in zip(patch.placements, terms, strict=True):
        placements.append(tuple(copy for copy in where if len(set(copy)) == len(copy)))
        if len(placements[-1]) < len(where) and (is_traced(term) or np.any(term)):
            raise ValueError(
                "A term would wrap round this periodic patch on to itself. Enlarge it."
            )
    return dataclasses.replace(patch, placements=tuple(placements))


def states_in(geometry: Geometry, d: int, size: Any) -> int:
    return count_states(d, _sites_in(geometry, size))


def closed_directions(geometry: Geometry, periodic: Any) -> tuple[bool, ...]:
    """For each direction, whether it is periodic."""
    flags = _listed(False if periodic is None else periodic)
    dimensions = len(geometry.lattice.vectors)
    plain = all(isinstance(flag, numbers.Integral) and flag in (0, 1) for flag in flags)
    if not plain or (np.ndim(periodic) and len(flags) != dimensions):
        each = "" if geometry.is_chain else ", or one for each direction as in (False, True)"
        raise ValueError(f"periodic must be True or False{each}; not {periodic!r}.")
    return tuple(map(bool, flags * (dimensions // len(flags))))


def _sites_in(geometry: Geometry, size: Any) -> int:
    return math.prod(_extent(geometry, size)) * len(geometry.lattice.basis)


def _extent(geometry: Geometry, size: Any) -> tuple[int, ...]:
    extent = _listed(size)
    whole = all(isinstance(n, int) and n >= 1 for n in extent)
    if not whole or len(extent) != len(geometry.lattice.vectors):
        form = (
            "a whole number"
            if geometry.is_chain
            else f"({', '.join(len(geometry.lattice.vectors) * ['cells'])}), each"
        )
        raise ValueError(f"sites must be {form} of 1 or more, not {size!r}.")
    return tuple(extent)


def _listed(value: Any) -> list[Any]:
    """One value or several, with NumPy's and JAX's numbers as plain ones."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    values = value if isinstance(value, tuple | list) else [value]
    return [x.tolist() if hasattr(x, "tolist") else x for x in values]
