"""A scheme as compiled code takes it: what fixes no shape is traced, and costs no compilation."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._lattices.blocking import Block
from .._lattices.groups import Groups
from .cluster_solver import VALUES_ALONE
from .kept_options import Choice
from .scheme import Scheme


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedScheme:
    """The settings of one step. The fields are those of `Scheme`."""

    min_overlap: Any
    regroup: Any
    symmetry: Any
    time: Any
    """In the units of the Hamiltonian that the step is given."""
    trotter: Any
    contractor: str = dataclasses.field(metadata={"static": True})
    """One of limit, none, exact, sliced and series."""
    order: int = dataclasses.field(metadata={"static": True})
    diameter: float | None = dataclasses.field(metadata={"static": True})
    block: Block | Groups = dataclasses.field(metadata={"static": True})
    keep: int = dataclasses.field(metadata={"static": True})
    range: int = dataclasses.field(metadata={"static": True})
    states: Choice | None = dataclasses.field(metadata={"static": True})
    solver: str = dataclasses.field(metadata={"static": True})

    def in_units_of(self, scale: Any) -> "TracedScheme":
        return dataclasses.replace(self, time=self.time * scale)


Schedule = tuple[TracedScheme, ...]
"""The schemes of the first steps, then those of all the others."""


def schedule_of(scheme: Scheme, real: np.dtype) -> Schedule:
    return tuple(_traced(one, real) for one in (*scheme.first, scheme))


def for_values_alone(schedule: Schedule) -> Schedule:
    """The same results, by a solver that cannot be differentiated, where the choice is ours."""
    return tuple(
        dataclasses.replace(one, solver=VALUES_ALONE) if one.solver == "auto" else one
        for one in schedule
    )


def _traced(scheme: Scheme, real: np.dtype) -> TracedScheme:
    finite = "sliced" if scheme.trotter else "exact"
    contractor = "limit" if scheme.time is None else finite if scheme.time else "none"
    return TracedScheme(
        min_overlap=real.type(scheme.min_overlap),
        regroup=np.bool_(scheme.regroup),
        symmetry=np.bool_(scheme.symmetry),
        time=real.type(scheme.time or 0),
        trotter=real.type(scheme.trotter or 1),
        contractor="series" if scheme.order else contractor,
        order=scheme.order or 0,
        diameter=scheme.diameter,
        block=scheme.block,
        keep=scheme.keep,
        range=scheme.range,
        states=scheme.states,
        solver=scheme.solver,
    )
