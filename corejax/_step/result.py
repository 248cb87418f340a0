"""What `renormalize` returns."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from .._operators.ends import Ends
from .._operators.hamiltonian import Hamiltonian, labelled
from .._operators.terms import Terms
from .._runtime.callbacks import on_host
from .._runtime.devices import has_cpu
from .._runtime.diagnostics import Diagnostics
from .._runtime.programs import is_staged
from .._runtime.status import MESSAGES, Reported, Status, first_problem, flag, is_traced, names_of
from .._runtime.tables import Columns, as_html, columns_of
from .check import Origin, StepCheck, checked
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
    if status == Status.BROKEN_SYMMETRY:
        text += "; with Groups, the kept states' charges may not differ from block to block"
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
    _origin: Origin | None = dataclasses.field(default=None, repr=False)
    """Both are None if an old file does not tell."""
    _earlier: "Renormalization | None" = dataclasses.field(default=None, repr=False)
    """The step before, if there was one."""

    _check: ClassVar[tuple[StepCheck | None] | None] = None
    """Once it has run. It is no field, so that results are one kind of pytree."""

    @property
    def check(self) -> StepCheck | None:
        """Its model against the one it was made from; None if that cannot be solved.

        It runs when it is first asked for, unless `renormalize` has done so.
        """
        if is_traced(self) or np.ndim(self.status):
            raise ValueError(
                "The check is that of one step, outside jit, grad and vmap. Take one out of a "
                "batch with jax.tree.map(lambda x: x[i], steps)."
            )
        if self._check is None:
            found = self._origin and checked(
                self._origin, self.hamiltonian, self._connected, self.scheme, self._sites
            )
            object.__setattr__(self, "_check", (found,))
        assert self._check is not None
        return self._check[0]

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
        text = status_text(pick(self.status), pick(self._whole))
        if pick(self.status) == Status.OVERBOUND and self._check and (check := self._check[0]):
            return f"{text} ({check._verdict()})"
        return text


def from_check(step: Renormalization, read: Callable[[StepCheck | None], Any]) -> Any:
    """Under any trace. ``read`` gives NumPy arrays of fixed shapes, also without a check."""
    if not is_traced(step):
        return read(step.check)
    if step._origin is None or (is_staged() and not has_cpu()):
        return read(None)
    bare = dataclasses.replace(step.hamiltonian, observables={}, symmetries={})
    alone = dataclasses.replace(step, hamiltonian=bare, _earlier=None)
    return on_host(lambda own: read(own.check), read(None), alone)


def with_verdict(step: Renormalization) -> Renormalization:
    """Flagged if its check finds it overbound."""
    overbound = from_check(step, lambda check: np.bool_(check is not None and check.overbound))
    status = first_problem(step.status, flag(overbound, Status.OVERBOUND))
    judged = dataclasses.replace(step, status=status)
    object.__setattr__(judged, "_check", step._check)
    return judged


def without_observables(step: Renormalization, names: Collection[str]) -> Renormalization:
    """Others take those names, and its check says nothing of them."""
    if step._connected.keys().isdisjoint(names):
        return step
    rest = {name: terms for name, terms in step._connected.items() if name not in names}
    shorter = dataclasses.replace(step, _connected=rest)
    object.__setattr__(shorter, "_check", step._check)
    return shorter


def without_verdict(status: Array) -> Array:
    """What it was before `with_verdict`."""
    return status * (status != Status.OVERBOUND)
