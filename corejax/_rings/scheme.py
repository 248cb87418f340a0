"""The static settings of an extrapolation over rings."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._exact.product_states import require_listable
from .._operators.flux import Flux, count_physical
from .._operators.hamiltonian import Hamiltonian, flux_of, geometry_of, sites_in_cell
from .._runtime.checks import positive_integer, require_two_states
from .._runtime.status import is_traced
from .._sequences.lengths import FEWEST
from .._step.feasibility import check_charges, check_scheme
from .._step.scheme import Scheme

Named = tuple[tuple[str, float], ...]
"""Charges, each with the name of its symmetry."""
_BYTES_A_STATE = 60
"""The tables of a ring and of the shorter ones, and two states in the product basis."""
_BYTES_A_LEVEL = 16
_BYTES_AN_ENTRY, _ENTRIES = 8, 16
"""For each state, and each entry in a row of a term. Larger terms are taken to have no more."""


@dataclasses.dataclass(frozen=True, repr=False)
class Rings:
    """Solve the rings of a chain exactly, and extrapolate in their length. It is hashable.

    Attributes:
        sites: those of the longest ring.
        step: take this CORE step first, and solve rings of its blocks. The bars then include the
            error of the step, as its check shows it.
        excitation: the gap is that of the lowest excitation with these charges, by the names of
            declared symmetries and counted from the ground state: ``{"Sz": 1}``. The result then
            has its ``dispersion`` too. With ``{}``, any charges will do.
    """

    sites: int = 14
    _: dataclasses.KW_ONLY
    step: Scheme | None = None
    excitation: Mapping[str, float] | Named | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "sites", positive_integer(self.sites, "sites"))
        object.__setattr__(self, "excitation", checked_charges(self.excitation, "excitation"))
        if self.step is None:
            return
        if self.excitation is not None:
            raise ValueError("An excitation is sought on exact rings. Drop it, or the step.")
        if not isinstance(self.step, Scheme):
            raise TypeError(f"step must be a Scheme or None, not {type(self.step).__name__}.")
        if not isinstance(self.step.block, int) or min(self.step.keep, self.step.range) < 2:
            raise ValueError("step must have blocks of a chain, and a keep and range of 2 or more.")

    def __repr__(self) -> str:
        step = f", step={self.step}" if self.step else ""
        charges = "" if self.excitation is None else f", excitation={dict(self.excitation)}"
        return f"Rings(sites={self.sites}{step}{charges})"


def checked_charges(charges: Any, name: str) -> Named | None:
    if charges is None:
        return None
    pairs = charges.items() if isinstance(charges, Mapping) else charges
    if not isinstance(charges, Mapping | tuple) or not all(
        isinstance(pair, tuple) and isinstance(pair[0], str) for pair in pairs
    ):
        raise TypeError(f"{name} must map names of symmetries to charges, as in {{'Sz': 1}}.")
    for _, charge in pairs:
        if not isinstance(charge, numbers.Real) or 2 * float(charge) % 1:
            raise ValueError(f"{name}: a charge is a plain whole or half number, not {charge!r}.")
    return tuple(sorted((key, float(x) if x % 1 else int(x)) for key, x in pairs))


def require_charges(h: Hamiltonian, charges: Named) -> None:
    for name, charge in charges:
        check_charges(h, name, (charge,))
        matrix, reflects = h.symmetries[name].matrix, h.symmetries[name].reflects
        # A NaN is bad input, which is flagged later.
        if reflects or (not is_traced(matrix) and (np.abs(np.triu(matrix, 1)) > 1e-8).any()):
            raise ValueError(
                f"{name!r} must be diagonal, and no reflection. Write the model in its eigenbasis."
            )


class Unit(NamedTuple):
    """What the rings are made of: cells, or the blocks of a step."""

    cells: int
    sites: int
    states: int
    reach: int
    """Of the longest term, in units."""
    flux: Flux = ()

    @property
    def fewest(self) -> int:
        """In the longest ring, for an error bar."""
        return max(2, self.reach) + FEWEST - 1

    def count(self, length: int) -> int:
        """The states of a ring."""
        return count_physical(self.states, self.flux, length, closed=True)

    def bytes_for(self, length: int) -> int:
        return self.count(length) * self._bytes_a_state

    def require_room(self, length: int, remedy: str, closed: bool = True, levels: int = 0) -> None:
        what = f"{'A ring' if closed else 'A chain'} of {self.sites * length} sites"
        each = self._bytes_a_state + _BYTES_A_LEVEL * levels
        require_listable(self.states, self.flux, length, closed, each, what, remedy)

    @property
    def _bytes_a_state(self) -> int:
        return _BYTES_A_STATE + _BYTES_AN_ENTRY * min(self.states**self.reach, _ENTRIES)


def unit_of(h: Hamiltonian, step: Scheme | None) -> Unit:
    require_two_states(len(h.terms[0]))
    if step is None:
        return Unit(1, sites_in_cell(h), len(h.terms[0]), len(h.terms), flux_of(h))
    cells = int(step.block)  # type: ignore[arg-type]
    return Unit(cells, cells * sites_in_cell(h), step.keep, step.range)


def longest_of(h: Hamiltonian, scheme: Rings) -> int:
    """In units. It raises unless the ``scheme`` suits ``h``, and fits in memory."""
    if not geometry_of(h).is_chain:
        raise ValueError("Rings are for chains. On a lattice, use an Expansion, or solve(h) alone.")
    unit = unit_of(h, scheme.step)
    if (longest := scheme.sites // unit.sites) < unit.fewest:
        raise ValueError(
            f"With sites={scheme.sites}, the rings are too few to hold these terms and to give an "
            f"error bar. Use sites={unit.sites * unit.fewest} or more."
        )
    unit.require_room(longest, "Lower sites.")
    require_charges(h, checked_charges(scheme.excitation, "excitation") or ())
    if scheme.step is not None:
        check_scheme(h, scheme.step, iterated=False)
    return longest
