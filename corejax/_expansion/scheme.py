"""The static settings of a sum over clusters."""

import dataclasses
import math
import numbers
from typing import Any, TypeGuard

import numpy as np

from .._lattices.blocking import Block, block_or_groups, checked_block
from .._lattices.groups import Groups
from .._lattices.supercells import Supercell, spanned_by
from .._operators.waves import as_fractions
from .._runtime.checks import positive_integer
from .._runtime.status import is_traced

CLUSTERS = "boxes", "connected", "units"
_LARGEST_CELL = 24
"""Each box is solved once for each sublattice."""
_LOWEST_ORDER = 2
"""An error bar needs three partial sums, and those of a series begin with order 0."""


class _Settings:
    def __repr__(self: Any) -> str:
        values = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        shown = (f"{f.name}={x!r}" for f, x in values if not f.kw_only or x != f.default)
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclasses.dataclass(frozen=True, repr=False)
class Expansion(_Settings):
    """A sum over clusters, with one state kept and the excitations of one block. It is hashable.

    Attributes:
        sites: the most in a box. Boxes are added by the sum of their sides, and a sum is used only
            if all its boxes fit: a plane of single sites gains one at 9, 12, 16 and 20.
        block: the cells that share a reference state: a number on a chain, one for each direction
            elsewhere, or a `Tile`. By default one cell.
        bands: how many excitations of a block to follow; 0 for none. By default those that the
            couplings between blocks create.
        reference: the state of a block, in the order of ``kron``; two, which alternate; or one
            for each sublattice of the ``cell``. By default it is found.
        wavevector: for two states, π or 0 for each direction: whether they alternate along it.
        clusters: "boxes"; "connected" for all connected clusters of up to ``sites`` sites; or
            "units" for those made of whole triangles or tetrahedra that share corners. The last two
            start from the blocks' own ground states, take ``block`` and ``bands`` as a `Series`
            does, and take no ``reference``.
        cell: the translations of the magnetic cell, in blocks: ``[(1, 1), (0, 3)]`` for the three
            sublattices of the triangular lattice, or a number on a chain. Any state that fits it
            may be found. By default it is any of up to six blocks, or a spiral; under ``jit``, any
            of up to two. Sublattices count in the order in which the blocks (0, 0), (0, 1), ...,
            (1, 0), ... first meet them.
    """

    sites: int = 12
    _: dataclasses.KW_ONLY
    block: Block | Groups | None = None
    bands: int | None = None
    reference: Any = None
    wavevector: float | tuple[float, ...] = math.pi
    clusters: str = "boxes"
    cell: Any = None

    def __post_init__(self) -> None:
        settings: dict[str, Any] = {"sites": positive_integer(self.sites, "sites")}
        if self.clusters not in CLUSTERS:
            raise ValueError(
                f"clusters must be 'boxes', 'connected' or 'units', not {self.clusters!r}."
            )
        if is_connected(self) and (
            self.reference is not None or self.bands == 0 or self.cell is not None
        ):
            raise ValueError(
                "Connected clusters take no reference, no cell and no bands=0. Boxes do."
            )
        if self.cell is not None:
            settings["cell"] = _checked_cell(self.cell)
        if self.block is not None and not (is_connected(self) and isinstance(self.block, Groups)):
            settings["block"] = checked_block(self.block)
        if self.bands is not None:
            none = isinstance(self.bands, numbers.Integral) and self.bands == 0
            settings["bands"] = 0 if none else positive_integer(self.bands, "bands")
        if self.reference is not None:
            settings["reference"] = _checked_states(self.reference, settings.get("cell"))
        if as_fractions(self.wavevector, None)[1] != 2:
            raise ValueError(
                "wavevector must be π or 0 in each direction, and π in at least one. "
                "For other orders, give cell."
            )
        parts = np.asarray(self.wavevector, float).tolist()
        settings["wavevector"] = tuple(parts) if isinstance(parts, list) else parts
        for name, value in settings.items():
            object.__setattr__(self, name, value)


@dataclasses.dataclass(frozen=True, repr=False)
class Series(_Settings):
    """A power series in the couplings between blocks, about their ground states. It is hashable.

    Attributes:
        order: the highest power, 2 or more. Its coefficients are exact, from all connected
            clusters of up to ``order + 1`` blocks.
        block: `Groups`; or one block, as for an `Expansion`. By default the blocks are found from
            the couplings, and on a chain each is a cell.
        bands: how many of a block's lowest excitations to follow. By default those that lie below
            the energy of two, without their shifts by a field that commutes with H.
    """

    order: int = 6
    _: dataclasses.KW_ONLY
    block: Block | Groups | None = None
    bands: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", positive_integer(self.order, "order"))
        if self.order < _LOWEST_ORDER:
            raise ValueError(f"An error bar needs order={_LOWEST_ORDER} or more.")
        if self.block is not None:
            object.__setattr__(self, "block", block_or_groups(self.block))
        if self.bands is not None:
            object.__setattr__(self, "bands", positive_integer(self.bands, "bands"))


def is_connected(scheme: Any) -> TypeGuard[Series | Expansion]:
    """Whether it sums over all connected clusters, of blocks or of units."""
    return isinstance(scheme, Series) or getattr(scheme, "clusters", "boxes") != "boxes"


def _checked_cell(given: Any) -> tuple[tuple[int, ...], ...]:
    try:
        vectors = np.atleast_2d(given)
    except ValueError:
        vectors = np.zeros((0, 0))
    square = vectors.dtype.kind in "iu" and vectors.shape in ((1, 1), (2, 2), (3, 3))
    if not square or not 0 < round(abs(np.linalg.det(vectors))) <= _LARGEST_CELL:
        raise ValueError(
            "cell must list a translation in whole blocks for each dimension, as in "
            f"[(1, 1), (0, 3)], and they must span 1 to {_LARGEST_CELL} blocks; not {given!r}."
        )
    return tuple(spanned_by(vectors).vectors)


def _checked_states(given: Any, cell: Any) -> tuple[tuple[complex, ...], ...]:
    try:
        states = np.zeros((0, 0)) if is_traced(given) else np.atleast_2d(np.array(given, complex))
    except (TypeError, ValueError):
        states = np.zeros((0, 0))
    usable = states.ndim == 2 and len(states) > 0 and np.isfinite(states).all()
    if not usable or not states.any(axis=1).all():
        raise ValueError(
            "reference must be a vector of plain numbers that is not zero, or several of one "
            "length. It cannot be traced."
        )
    if len(states) not in ((1, 2) if cell is None else (size := Supercell(cell).size,)):
        raise ValueError(
            f"The reference has {len(states)} states. "
            + (
                "For more than two, give their cell."
                if cell is None
                else f"Give one for each of the cell's {size} blocks."
            )
        )
    return tuple(map(tuple, (states if states.imag.any() else states.real).tolist()))
