"""What `flow` returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._lattices.lattice import Geometry
from .._operators.coupling_names import named_couplings
from .._runtime.diagnostics import Diagnostics
from .._runtime.status import Reported, names_of
from .._runtime.tables import Columns, free_name
from .._step.result import status_text
from .._step.scheme import Scheme
from .fixed_point import FixedPoint
from .state import History


def by_name(energy: Any, gap: Any, observables: dict[str, Any]) -> dict[str, Any]:
    """All in one dict. An observable whose name is taken there gets "observables." before it."""
    values = {"energy": energy, "gap": gap}
    for name, value in observables.items():
        values[free_name(name, "observables.", values)] = value
    return values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flow(Reported):
    """The result of `flow`.

    Attributes:
        energy: the ground-state energy per original site.
        gap: the energy of the lowest excitation; in an ordered phase that may be one kink.
        observables: by name, the value per original site. With several ground states, it is
            the largest value that any of them has.
        fixed_point: a `FixedPoint` value.
        steps: how many steps were taken.
        status: a `Status` value.
        scheme: the scheme that was used.
        diagnostics: see `Diagnostics`.
    """

    energy: Array
    gap: Array
    observables: dict[str, Array]
    fixed_point: Array
    steps: Array
    status: Array
    _whole: Array = dataclasses.field(repr=False)
    _splitting: Array = dataclasses.field(repr=False)
    _history: History | None = dataclasses.field(repr=False)
    scheme: Scheme = dataclasses.field(metadata={"static": True})
    diagnostics: Diagnostics = dataclasses.field(repr=False)
    _geometry: Geometry = dataclasses.field(repr=False, metadata={"static": True})
    _fermions: bool = dataclasses.field(repr=False, metadata={"static": True})

    @property
    def couplings(self) -> dict[str, Array]:
        """By name, (max_steps + 1,): each coupling after 0, 1, 2, ... steps; NaN past the end.

        Entry 0 is NaN too if the input has other sites, or longer terms, than the steps make.
        """
        if self._history is None:
            raise ValueError("The couplings were not recorded. Pass history=True.")
        return named_couplings(self._geometry, self._history.terms, self._fermions) | {
            "1": self._history.constant
        }

    def _columns(self) -> Columns:
        return super()._columns() | {"fixed_point": names_of(FixedPoint, self.fixed_point)}

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        text = status_text(pick(self.status), pick(self._whole))
        kind = FixedPoint(pick(self.fixed_point))
        if kind == FixedPoint.NONE:
            return text
        text += f" ({kind.name.lower().replace('_', '-')} fixed point"
        if kind == FixedPoint.SINGLE_STATE:
            text += "; the gap is NaN, as it needs keep=2 or more"
        if kind == FixedPoint.ORDERED and not self._geometry.is_chain:
            text += "; the gap is NaN, as the ordered blocks of a plane keep no excitation"
        if kind == FixedPoint.ENTANGLED:
            text += "; the gap is NaN, as truncation alone can open one at such a point"
        for name, value in self.observables.items():
            if math.isnan(pick(value)):
                text += f"; {name} is NaN, as the states that are left differ in it"
        return text + ")"
