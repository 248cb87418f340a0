"""The static settings of an extrapolation over rings."""

import dataclasses
from typing import NamedTuple

from .._operators.hamiltonian import Hamiltonian, geometry_of, sites_in_cell
from .._runtime.checks import positive_integer
from .._runtime.memory import count_states, require_bytes
from .._sectors.charges import require_countable
from .._step.feasibility import check_scheme
from .._step.scheme import Scheme
from .limits import FEWEST

_BYTES_A_STATE = 60
"""The tables of a ring and of the shorter ones, and two states in the product basis."""
_BYTES_AN_ENTRY, _ENTRIES = 8, 16
"""For each state, and each entry in a row of a term. Larger terms are taken to have no more."""


@dataclasses.dataclass(frozen=True, repr=False)
class Rings:
    """Solve the rings of a chain exactly, and extrapolate in their length. It is hashable.

    Attributes:
        sites: those of the longest ring.
        step: take this CORE step first, and solve rings of its blocks. The bars then include the
            error of the step, as one exact ring shows it.
    """

    sites: int = 14
    _: dataclasses.KW_ONLY
    step: Scheme | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "sites", positive_integer(self.sites, "sites"))
        if self.step is None:
            return
        if not isinstance(self.step, Scheme):
            raise TypeError(f"step must be a Scheme or None, not {type(self.step).__name__}.")
        if not isinstance(self.step.block, int) or min(self.step.keep, self.step.range) < 2:
            raise ValueError("step must have blocks of a chain, and a keep and range of 2 or more.")

    def __repr__(self) -> str:
        return f"Rings(sites={self.sites}{f', step={self.step}' if self.step else ''})"


class Unit(NamedTuple):
    """What the rings are made of: cells, or the blocks of a step."""

    cells: int
    sites: int
    states: int
    reach: int
    """Of the longest term, in units."""

    @property
    def fewest(self) -> int:
        """In the longest ring, for an error bar."""
        return max(2, self.reach) + FEWEST - 1

    @property
    def compared(self) -> int:
        """In the ring on which a step is tested: the shortest even one that no term fills."""
        return self.reach // 2 * 2 + 2

    def bytes_for(self, length: int) -> int:
        entries = min(self.states**self.reach, _ENTRIES)
        return count_states(self.states, length) * (_BYTES_A_STATE + _BYTES_AN_ENTRY * entries)


def unit_of(h: Hamiltonian, step: Scheme | None) -> Unit:
    if len(h.terms[0]) == 1:
        raise ValueError("A site has one state, so there is nothing to solve. Read h.couplings().")
    if step is None:
        return Unit(1, sites_in_cell(h), len(h.terms[0]), len(h.terms))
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
    _require_room(unit, longest, "Lower sites.")
    if scheme.step is not None:
        check_scheme(h, scheme.step, iterated=False)
        _require_room(
            unit_of(h, None), unit.cells * unit.compared, "Lower the step's block or range."
        )
    return longest


def _require_room(unit: Unit, length: int, remedy: str) -> None:
    require_countable(unit.states, length, remedy)
    states, what = count_states(unit.states, length), f"A ring of {unit.sites * length} sites"
    require_bytes(unit.bytes_for(length), states, what, remedy)
