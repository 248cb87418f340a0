"""What `renormalize` and `flow` return."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._description.ends import Ends
from .._description.hamiltonian import Hamiltonian, labelled
from .._description.lattice import Geometry
from .._description.names import named_couplings
from .._kernel.diagnostics import Diagnostics
from .._kernel.status import MESSAGES, Reported, Status, is_traced, names_of
from .._kernel.tables import Columns, as_html, columns_of, free_name
from .fixed_point import FixedPoint
from .scheme import Scheme
from .state import History


def by_name(energy: Any, gap: Any, observables: dict[str, Any]) -> dict[str, Any]:
    """All in one dict. An observable whose name is taken there gets "observables." before it."""
    values = {"energy": energy, "gap": gap}
    for name, value in observables.items():
        values[free_name(name, "observables.", values)] = value
    return values


def _status_text(status: int, whole: list[int]) -> str:
    text = MESSAGES[Status(status)]
    if status == Status.CUT_MULTIPLET and any(whole):
        text += "; the nearest values that do not: " + " and ".join(str(k) for k in whole if k)
    return text


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Renormalization(Reported):
    """The result of `renormalize`.

    Attributes:
        hamiltonian: the Hamiltonian and the observables, with a block for a site.
        status: a `Status` value.
        scheme: the scheme that was used.
        diagnostics: see `Diagnostics`.
    """

    hamiltonian: Hamiltonian
    status: Array
    _whole: Array = dataclasses.field(repr=False)
    scheme: Scheme = dataclasses.field(metadata={"static": True})
    diagnostics: Diagnostics = dataclasses.field(repr=False)
    _ends: Ends | None = dataclasses.field(default=None, repr=False)
    """Those of the Hamiltonian, whose own pytree does not hold them."""

    def __post_init__(self) -> None:
        if isinstance(self._ends, Ends) and isinstance(self.hamiltonian, Hamiltonian):
            object.__setattr__(self, "hamiltonian", labelled(self.hamiltonian, _ends=self._ends))

    def _columns(self) -> Columns:
        couplings = columns_of("coupling", self.hamiltonian.couplings(), self.status.shape)
        return couplings | self._summary()

    def _summary(self) -> Columns:
        columns = columns_of("", self.diagnostics, self.status.shape)
        return columns | {"status": names_of(Status, self.status)}

    def _repr_html_(self) -> str | None:
        if is_traced(self) or self.status.ndim:
            return super()._repr_html_()
        table = as_html("Renormalization", self._summary(), [self.message, str(self.scheme)])
        return table + self.hamiltonian._repr_html_()

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        return _status_text(pick(self.status), pick(self._whole))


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
        text = _status_text(pick(self.status), pick(self._whole))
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
