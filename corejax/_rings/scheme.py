"""The static settings of an extrapolation over rings."""

import dataclasses
from typing import Any

from .._operators.hamiltonian import Hamiltonian, geometry_of, sites_in_cell
from .._runtime.checks import positive_integer
from .._runtime.memory import count_states, require_bytes
from .._sectors.charges import require_countable
from .limits import FEWEST

_BYTES_A_STATE = 60
"""The tables of a ring and of the shorter ones, and two states in the product basis."""
_BYTES_AN_ENTRY = 16
"""For a state and an entry in a row of the terms, if no charge is conserved."""


@dataclasses.dataclass(frozen=True)
class Rings:
    """Solve the rings of a chain exactly, and extrapolate in their length. It is hashable.

    Attributes:
        sites: those of the longest ring.
    """

    sites: int = 14

    def __post_init__(self) -> None:
        object.__setattr__(self, "sites", positive_integer(self.sites, "sites"))


def shortest_for(h: Hamiltonian) -> int:
    """The cells that the longest ring needs, for an error bar."""
    return max(2, len(h.terms)) + FEWEST - 1


def longest_of(h: Hamiltonian, scheme: Rings) -> int:
    """In cells. It raises unless the ``scheme`` suits ``h``, and fits in memory."""
    if not geometry_of(h).is_chain:
        raise ValueError("Rings are for chains. On a lattice, use an Expansion, or solve(h) alone.")
    cell, d = sites_in_cell(h), len(h.terms[0])
    if (longest := scheme.sites // cell) < shortest_for(h):
        raise ValueError(
            f"With sites={scheme.sites}, the rings are too few to hold these terms and to give an "
            f"error bar. Use sites={cell * shortest_for(h)} or more."
        )
    require_countable(d, longest, "Lower sites.")
    what = f"A ring of {cell * longest} sites"
    require_bytes(ring_bytes(h.terms, longest), count_states(d, longest), what, "Lower sites.")
    return longest


def ring_bytes(terms: Any, length: int) -> int:
    """With few enough entries for a model that is written by hand."""
    entries = min(len(terms[-1]), 16)
    return count_states(len(terms[0]), length) * (_BYTES_A_STATE + _BYTES_AN_ENTRY * entries // 2)
