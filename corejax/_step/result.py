"""What `renormalize` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._operators.ends import Ends
from .._operators.hamiltonian import Hamiltonian, labelled
from .._operators.terms import Terms
from .._runtime.diagnostics import Diagnostics
from .._runtime.status import MESSAGES, Reported, Status, is_traced, names_of
from .._runtime.tables import Columns, as_html, columns_of
from .dropped import Dropped
from .scheme import Scheme


def model_of(given: Any) -> tuple[Any, int | None]:
    """The Hamiltonian of a step, and the original sites in each of its own; or what was given."""
    if not isinstance(given, Renormalization):
        return given, None
    if not given._sites:
        raise ValueError(
            "This step comes from a file that does not record the size of its blocks. Repeat it; "
            "or pass its .hamiltonian, whose numbers are per block."
        )
    return given.hamiltonian, given._sites


def status_text(status: int, whole: list[int]) -> str:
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
    _sites: int = dataclasses.field(default=0, repr=False, metadata={"static": True})
    """The original ones in a new site; 0 if an old file does not tell."""
    _connected: dict[str, Terms] = dataclasses.field(default_factory=dict, repr=False)
    """The observables before they were regrouped."""
    _dropped: Dropped | None = dataclasses.field(default=None, repr=False)
    """None if an old file does not tell."""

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
        return status_text(pick(self.status), pick(self._whole))
