"""The static settings of a renormalization step."""

import dataclasses
import math
import numbers
from typing import Any

from .._description.chain import blocks_touched
from .._description.hamiltonian import Hamiltonian
from .._kernel.contraction import DEFAULT_MIN_OVERLAP, check_min_overlap
from .solver import require_solvable, solver_bytes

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
        symmetry: look for symmetries, and solve clusters in their sectors.
        time: the t of the contractor exp(-tH), in the inverse units of H, at every step. 0 is
            plain truncation, and None the limit of infinite t.
        trotter: the n of the approximate contractor T_n(t). It needs a ``time``.
        solver: "dense", "krylov", or "auto" to choose by the size of each cluster.
    """

    block: int = 3
    keep: int = 2
    range: int = 3
    _: dataclasses.KW_ONLY
    regroup: bool = True
    min_overlap: float = DEFAULT_MIN_OVERLAP
    symmetry: bool = True
    time: float | None = None
    trotter: int | None = None
    solver: str = "auto"

    def __post_init__(self) -> None:
        for name in ("block", "keep", "range"):
            object.__setattr__(self, name, positive_integer(getattr(self, name), name))
        for name in ("regroup", "symmetry"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.solver not in ("auto", "dense", "krylov"):
            raise ValueError(f"solver must be 'auto', 'dense' or 'krylov', not {self.solver!r}.")
        check_min_overlap(self.min_overlap)
        object.__setattr__(self, "min_overlap", float(self.min_overlap))
        self._check_contractor()

    def _check_contractor(self) -> None:
        if self.time is not None:
            if not isinstance(self.time, numbers.Real) or not float(self.time) >= 0:
                raise ValueError(
                    f"time must be a plain number of 0 or more, or None, not {self.time!r}. "
                    "To trace it, multiply the Hamiltonian by it and use time=1."
                )
            object.__setattr__(self, "time", None if math.isinf(self.time) else float(self.time))
        if self.trotter is not None:
            object.__setattr__(self, "trotter", positive_integer(self.trotter, "trotter"))
            if self.time is None:
                raise ValueError("trotter slices a finite time. Pass time as well.")
        if self.time and self.solver == "krylov":
            raise ValueError("A finite time needs the whole spectrum. Leave solver at 'auto'.")


def positive_integer(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a plain integer, not {value!r}. It cannot be traced.")
    if int(value) < 1:
        raise ValueError(f"{name} must be 1 or more, not {value}.")
    return int(value)


def longest_term(h: Hamiltonian) -> int:
    return max(len(terms) for terms in (h.terms, *h.observables.values()))


def flow_bytes(h: Hamiltonian, scheme: Scheme) -> int:
    """About how much memory one flow needs."""
    return solver_bytes(_solver(scheme), *_largest_cluster(h, scheme, True), h.terms[0].dtype)


def _solver(scheme: Scheme) -> str:
    return "dense" if scheme.time else scheme.solver


def _largest_cluster(h: Hamiltonian, scheme: Scheme, iterated: bool) -> tuple[int, int, int]:
    """Its states, kept states and entries in a row, in one step or in a whole flow."""
    sites, blocks = (min(n, _COUNTED_SITES) for n in (scheme.block * scheme.range, scheme.range))
    shapes = [(h.terms[0].shape[-1], longest_term(h))] + iterated * [(scheme.keep, blocks)]
    return max((d**sites, scheme.keep**blocks, sites * d**k // 2) for d, k in shapes)


def check_reach(longest: int, block: int, reach: int) -> None:
    # Range 1 asks for isolated blocks outright. It is computed, and flagged.
    needed = blocks_touched(longest, block)
    if 1 < reach < needed:
        raise ValueError(
            f"A term on {longest} sites can touch {needed} blocks of {block}, so "
            f"range={reach} would drop it. Use range={needed}, or a larger block."
        )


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
    check_reach(longest_term(h), block, scheme.range)
    require_solvable(
        _solver(scheme),
        *_largest_cluster(h, scheme, iterated),
        h.terms[0].dtype,
        f"A cluster of {block * scheme.range} sites",
        "Lower block, range or keep.",
    )
