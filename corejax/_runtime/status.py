"""Why a result cannot be used, as an integer that passes through jit and vmap."""

import enum
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .tables import Columns, as_html, columns_of


class Status(enum.IntEnum):
    """The values of a result's ``status``. Only ``OK`` numbers can be used."""

    OK = 0
    NOT_FINITE = 1
    NOT_HERMITIAN = 2
    NOT_ORTHONORMAL = 3
    TERMS_DROPPED = 4
    CUT_MULTIPLET = 5
    WEAK_OVERLAP = 6
    NO_FIXED_POINT = 7
    NO_TRANSITION = 8
    NOT_CONVERGED = 9
    NOT_DETERMINED = 10
    SOLVER_FAILED = 11
    SLICE_TOO_LONG = 12
    UNSTABLE = 13
    BROKEN_SYMMETRY = 14
    EMPTY_SECTOR = 15
    RINGS_DISAGREE = 16
    CUTOFF_TOO_LOW = 17
    POOR_REFERENCE = 18
    WRONG_GROUND_STATE = 19
    OUT_OF_REACH = 20
    RESONANCE = 21
    OVERBOUND = 22


MESSAGES = {
    Status.OK: "ok",
    Status.NOT_FINITE: "a matrix holds NaN or infinity; check the couplings it was built from",
    Status.NOT_HERMITIAN: "a matrix is not Hermitian; add the Hermitian conjugate of each term",
    Status.NOT_ORTHONORMAL: "the kept states are not orthonormal; take the Q of their QR",
    Status.TERMS_DROPPED: "range=1 drops every term between blocks; use a range of 2 or more",
    Status.CUT_MULTIPLET: "keep cuts a degenerate level of the block",
    Status.WEAK_OVERLAP: (
        "a kept state has no eigenstate with an overlap of min_overlap, and was contracted onto "
        "a weaker one; try another block or keep"
    ),
    Status.NO_FIXED_POINT: (
        "the flow reached no fixed point that it can solve; raise max_steps, or try another scheme"
    ),
    Status.NO_TRANSITION: (
        "both ends of the bracket flow to the same phase; widen or move the bracket, or pass "
        "order_parameter if the phases differ in an observable alone"
    ),
    Status.NOT_CONVERGED: (
        "the search did not reach its goal; start closer, and check that the goal can be reached"
    ),
    Status.NOT_DETERMINED: (
        "the data leave a parameter undetermined; add data, or fit fewer parameters"
    ),
    Status.SOLVER_FAILED: (
        "the Krylov solver ran out of room before a cluster's states had converged; lower the "
        "range or, for a step whose cluster fits in memory, pass solver='dense'"
    ),
    Status.SLICE_TOO_LONG: (
        "one slice of the contractor damps a kept state below round-off; raise trotter, or lower "
        "time"
    ),
    Status.UNSTABLE: (
        "a mode has a negative squared frequency, so there is no ground state; if the truncation "
        "caused it, change the range by one, or raise it"
    ),
    Status.BROKEN_SYMMETRY: (
        "the terms or the kept states break a declared symmetry; keep whole multiplets of it, or "
        "do not declare it"
    ),
    Status.EMPTY_SECTOR: (
        "a block has fewer states with the given charges than are to be kept; check the charges, "
        "and that their symmetries commute"
    ),
    Status.RINGS_DISAGREE: (
        "exact rings of 6 and 8 sites contradict the energy or the gap; raise the range or the "
        "block, or use solve(h), which gives error bars"
    ),
    Status.CUTOFF_TOO_LOW: "a site is too often in its highest states; raise the model's cutoff",
    Status.POOR_REFERENCE: (
        "the boxes' ground states are far from the reference, or an excitation lowers its energy; "
        "try another block, or give a reference"
    ),
    Status.WRONG_GROUND_STATE: (
        "exact bounds or small rings rule out the phase or the energy that the flow found; use "
        "solve(h), or try another block or keep"
    ),
    Status.OUT_OF_REACH: (
        "the smallest clusters that give an error bar are too large, so only bounds on the energy "
        "are known"
    ),
    Status.RESONANCE: (
        "the couplings join kept states to dropped ones of the same energy, or nearly so, and the "
        "series diverges; keep those too, keep fewer, or leave out order"
    ),
    Status.OVERBOUND: (
        "some states of the step's model lie far below the original's; see the step's check for "
        "where it holds, or try another range, block or keep"
    ),
}


def flag(condition: Any, status: Status) -> Array:
    """``status`` where ``condition`` holds, else ``OK``."""
    return jnp.where(condition, jnp.int32(status), jnp.int32(Status.OK))


def first_problem(*statuses: Array) -> Array:
    """The first status that is not ``OK``."""
    result = statuses[-1]
    for status in statuses[-2::-1]:
        result = jnp.where(status != 0, status, result)
    return result


def is_bad_input(status: Any) -> Any:
    return (status >= int(Status.NOT_FINITE)) & (status <= int(Status.NOT_ORTHONORMAL))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class Reported:
    """What every result offers beside its numbers."""

    status: Array
    _messages: ClassVar[dict[Status, str]] = {}
    """Those that have another cause or remedy for this kind of result."""

    @property
    def ok(self) -> Array:
        """Whether the numbers can be used; ``status`` and ``message`` say why not."""
        return self.status == int(Status.OK)

    @property
    def message(self) -> str:
        """The status in words; for a batch, a line with a count for each distinct one."""
        if is_traced(self.status):
            raise TypeError("message needs concrete values. Return the result from jit first.")
        points = [self._describe(_picker(index)) for index in np.ndindex(self.status.shape)]
        if not self.status.ndim:
            return points[0]
        return "\n".join(
            f"{points.count(text)} of {len(points)} points: {text}"
            for text in dict.fromkeys(points)
        )

    @property
    def device(self) -> str:
        """The platform that holds the result: "cpu", "gpu" or "tpu"."""
        return next(iter(self.status.devices())).platform

    @property
    def precision(self) -> str:
        """Either "float32" or "float64"."""
        kinds = (leaf.dtype for leaf in jax.tree.leaves(self))
        return jnp.finfo(next(k for k in kinds if jnp.issubdtype(k, jnp.inexact))).dtype.name

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        return (MESSAGES | self._messages)[Status(pick(self.status))]

    def _columns(self) -> Columns:
        columns = columns_of("", self, self.status.shape)
        del columns["status"]
        columns |= columns_of("", getattr(self, "diagnostics", None), self.status.shape)
        return columns | {"status": names_of(Status, self.status)}

    def _repr_html_(self) -> str | None:
        if is_traced(self):
            return None
        settings = [str(self.scheme)] if hasattr(self, "scheme") else []
        return as_html(type(self).__name__, self._columns(), self.message.splitlines() + settings)


def names_of(kind: type[enum.IntEnum], values: Array) -> np.ndarray:
    return np.array([kind(value).name.lower() for value in np.ravel(values).tolist()])


def _picker(index: tuple[int, ...]) -> Callable[[Array], Any]:
    return lambda array: np.asarray(array)[index].tolist()


def warn_unless_ok(result: Reported) -> None:
    """Outside a trace, warn the caller of a public function about a flagged result."""
    if not is_traced(result.status) and np.any(np.asarray(result.status)):
        text = " | ".join(line for line in result.message.splitlines() if ": ok" not in line)
        warnings.warn(f"corejax: {text}", RuntimeWarning, stacklevel=3)
