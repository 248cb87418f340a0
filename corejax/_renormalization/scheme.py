"""The static settings of a renormalization step."""

import dataclasses
import numbers
from typing import Any

from .._description.chain import blocks_touched
from .._description.hamiltonian import Hamiltonian
from .._kernel.contraction import DEFAULT_MIN_OVERLAP, check_min_overlap
from .._kernel.memory import require_room

_COUNTED_SITES = 10_000
"""Larger clusters are sized as this one, since even their number of states is costly."""


@dataclasses.dataclass(frozen=True)
class Scheme:
    """How a lattice is thinned. It is hashable, and static under jit.

    Attributes:
        block: sites in a block.
        keep: states kept in a block: its lowest.
        range: blocks in the largest cluster.
        regroup: move the parts of a term that act on fewer sites into the shorter terms, so
            that the flow depends on the operator alone. The paper does not.
        min_overlap: the smallest overlap at which an eigenstate becomes a remnant state.
        symmetry: look for a spin flip and a reflection, and solve clusters in their sectors.
    """

    block: int = 3
    keep: int = 2
    range: int = 3
    _: dataclasses.KW_ONLY
    regroup: bool = True
    min_overlap: float = DEFAULT_MIN_OVERLAP
    symmetry: bool = True

    def __post_init__(self) -> None:
        for name in ("block", "keep", "range"):
            object.__setattr__(self, name, positive_integer(getattr(self, name), name))
        for name in ("regroup", "symmetry"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        check_min_overlap(self.min_overlap)
        object.__setattr__(self, "min_overlap", float(self.min_overlap))


def positive_integer(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a plain integer, not {value!r}. It cannot be traced.")
    if int(value) < 1:
        raise ValueError(f"{name} must be 1 or more, not {value}.")
    return int(value)


def longest_term(h: Hamiltonian) -> int:
    return max(len(terms) for terms in (h.terms, *h.observables.values()))


def largest_cluster(h: Hamiltonian, scheme: Scheme, iterated: bool) -> int:
    """The number of states of the largest cluster, in one step or in a whole flow."""
    d = max(h.terms[0].shape[-1], scheme.keep if iterated else 1)
    return d ** min(scheme.block * scheme.range, _COUNTED_SITES)


def check_scheme(h: Hamiltonian, scheme: Any, iterated: bool) -> None:
    """Raise unless ``scheme`` can renormalize ``h``, once or again and again."""
    if not isinstance(scheme, Scheme):
        raise TypeError(f"Expected a Scheme(block, keep, range), not {type(scheme).__name__}.")
    d, block, keep = h.terms[0].shape[-1], scheme.block, scheme.keep
    if keep > d ** min(block, _COUNTED_SITES):
        raise ValueError(
            f"keep={keep} is more than the {d**block} states of a block of {block} site(s). "
            "Lower keep, or enlarge the block."
        )
    if iterated and block == 1 and keep > 1:
        raise ValueError(
            "With block=1 the lattice never gets coarser, so a flow cannot end. "
            "Use a block of 2 or more, or take a single step with renormalize."
        )
    # Range 1 asks for isolated blocks outright. It is computed, and flagged.
    needed = blocks_touched(longest_term(h), block)
    if 1 < scheme.range < needed:
        raise ValueError(
            f"A term on {longest_term(h)} sites can touch {needed} blocks of {block}, so "
            f"range={scheme.range} would drop it. Use range={needed}, or a larger block."
        )
    require_room(
        largest_cluster(h, scheme, iterated),
        h.terms[0].dtype,
        f"A cluster of {block * scheme.range} sites",
        "Lower block, range or keep.",
    )
