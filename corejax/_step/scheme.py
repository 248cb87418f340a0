"""The static settings of a renormalization step."""

import dataclasses
import math
import numbers
from collections.abc import Sequence

from .._lattices.blocking import Block, block_or_groups
from .._lattices.groups import Groups
from .._lattices.lattice import checked_diameter
from .._runtime.checks import positive_integer
from .contract import DEFAULT_MIN_OVERLAP, check_min_overlap
from .kept_options import Choice, count_of


@dataclasses.dataclass(frozen=True, repr=False)
class Scheme:
    """How a lattice is thinned. It is hashable, and static under jit.

    Attributes:
        block: sites in a block of a chain. Elsewhere its cells along each axis, a `Tile`, or
            `Groups` of the sites of a cell. Each group becomes a site of the new cell.
        keep: states kept in a block.
        range: blocks in the largest cluster.
        diameter: off a chain, the largest distance within a cluster, where neighbours are 1 apart.
        regroup: move the parts of a term that act on fewer sites into the shorter terms, so
            that the flow depends on the operator alone. The paper does not.
        min_overlap: the smallest overlap at which an eigenstate becomes a remnant state.
        symmetry: look for symmetries, and solve clusters in their sectors.
        states: which ones to keep: None for the lowest, or a choice from `corejax.kept`.
        first: schemes for the first steps of a flow, one each. This one takes all later steps.
        time: the t of the contractor exp(-tH), in the inverse units of H, at every step. 0 is
            plain truncation, and None the limit of infinite t.
        trotter: the n of the approximate contractor T_n(t). It needs a ``time``.
        order: expand the new terms in the couplings between blocks, up to this power, in place of
            a contraction. A range of order + 1 holds all that bonds can join.
        solver: "dense", "krylov", or "auto" to choose by the size of each cluster.
    """

    block: Block | Groups = 3
    keep: int = 2
    range: int = 3
    _: dataclasses.KW_ONLY
    diameter: float | None = None
    regroup: bool = True
    min_overlap: float = DEFAULT_MIN_OVERLAP
    symmetry: bool = True
    states: Choice | None = None
    first: Sequence["Scheme"] = ()
    time: float | None = None
    trotter: int | None = None
    solver: str = "auto"
    order: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "block", block_or_groups(self.block))
        object.__setattr__(self, "diameter", checked_diameter(self.diameter))
        if self.diameter and isinstance(self.block, int):
            raise ValueError(
                "diameter is for two dimensions or three. On a chain, range says the same."
            )
        for name in ("keep", "range"):
            object.__setattr__(self, name, positive_integer(getattr(self, name), name))
        for name in ("regroup", "symmetry"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if self.solver not in ("auto", "dense", "krylov"):
            raise ValueError(f"solver must be 'auto', 'dense' or 'krylov', not {self.solver!r}.")
        check_min_overlap(self.min_overlap)
        object.__setattr__(self, "min_overlap", float(self.min_overlap))
        self._check_contractor()
        self._check_choices()

    def __repr__(self) -> str:
        values = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        shown = (
            f"{f.name}={value!r}" for f, value in values if not f.kw_only or value != f.default
        )
        return f"Scheme({', '.join(shown)})"

    def _check_choices(self) -> None:
        if not isinstance(self.states, Choice | None):
            raise TypeError(
                "states must be None, kept.InSectors(...), kept.DensityMatrix(...) or "
                f"kept.Given(vectors), not {type(self.states).__name__}."
            )
        if (count := count_of(self.states)) not in (None, self.keep):
            raise ValueError(
                f"states names {count} state(s), but keep={self.keep}. Set keep={count}."
            )
        plain = isinstance(self.first, list | tuple) and all(
            isinstance(scheme, Scheme) and not scheme.first for scheme in self.first
        )
        if not plain:
            raise TypeError("first must be a list of schemes, none with a first of its own.")
        object.__setattr__(self, "first", tuple(self.first))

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
        if self.order is not None:
            object.__setattr__(self, "order", positive_integer(self.order, "order"))
            if self.time is not None:
                raise ValueError("A series takes the place of the contractor. Drop order or time.")
        if self.time and self.solver == "krylov":
            raise ValueError("A finite time needs the whole spectrum. Leave solver at 'auto'.")
