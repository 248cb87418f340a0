"""A ladder of schemes, and the error bars that their differences imply."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._flow.flow import checked_flow
from .._flow.result import Flow
from .._kernel.derivatives import distrust
from .._operators.hamiltonian import Hamiltonian, Observables, prepared
from .._operators.terms import spread
from .._runtime.checks import raise_if_bad_input
from .._runtime.diagnostics import Diagnostics
from .._runtime.precision import real_dtype, tolerances
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, warn_unless_ok
from .._step.feasibility import check_scheme
from .._step.scheme import Scheme

_DEFAULT_LADDER = tuple(Scheme(3, 2, reach) for reach in (2, 3, 4))
_LAST, _EARLIER = 2.0, 0.05
"""An error bar is the larger of these multiples of the last change and of the one before."""
_FORGIVEN = (Status.RINGS_DISAGREE, Status.WRONG_GROUND_STATE)
"""In an earlier scheme. Its error widens the bar, and its phase is compared with the last one's."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Convergence(Reported):
    """The result of `converge`: the numbers of the last scheme, with error bars.

    Attributes:
        energy: per site.
        gap: as in `Flow`.
        observables: by name.
        flows: the `Flow` of each scheme.
        status: a `Status` value.
    """

    energy: Array
    energy_error: Array
    gap: Array
    gap_error: Array
    observables: dict[str, Array]
    observable_errors: dict[str, Array]
    flows: tuple[Flow, ...] = dataclasses.field(repr=False)
    status: Array

    @property
    def diagnostics(self) -> Diagnostics:
        """Those of the last flow."""
        return self.flows[-1].diagnostics

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        if pick(self.status) == Status.NOT_CONVERGED:
            return "the last two schemes end in different phases; add a more accurate one"
        for flow in self.flows[-1:] if pick(self.status) in _FORGIVEN else self.flows:
            if pick(self.status) and pick(flow.status) == pick(self.status):
                return f"{flow.scheme}: {flow._describe(pick)}"
        return "ok"


def converge(
    hamiltonian: Hamiltonian,
    schemes: Sequence[Scheme] | None = None,
    *,
    observables: Observables | None = None,
) -> Convergence:
    """Run a flow with each scheme, and take the error from how the results change.

    Args:
        schemes: two or more, from the roughest to the most accurate; three give safer bars. For
            sites of two states the default is block 3, keep 2 and ranges 2, 3 and 4.
        observables: more observables, as in `Hamiltonian.chain`.
    """
    h = prepared(hamiltonian, observables, real_dtype())
    if schemes is None and len(h.terms[0]) == 2:
        schemes = _DEFAULT_LADDER
    if not isinstance(schemes, list | tuple) or len(schemes) < 2 or schemes[-1] in schemes[:-1]:
        raise ValueError(
            "schemes must be a list of two or more different ones, as in [Scheme(2, 4, 2), "
            "Scheme(2, 4, 3)]. Only sites of two states have a default; solve(h) needs none."
        )
    for scheme in schemes:
        check_scheme(h, scheme, iterated=True)
    with doing("converge"):
        flows = tuple(doing(str(scheme))(checked_flow)(h, scheme) for scheme in schemes)
    raise_if_bad_input(flows[0].status, "hamiltonian")
    result = _summary(flows, h)
    warn_unless_ok(result)
    return result


@program()
def _summary(flows: tuple[Flow, ...], h: Hamiltonian) -> Convergence:
    last, tolerance = flows[-1], tolerances(flows[-1].energy.dtype)

    def error(values: list[Array], floor: Array) -> Array:
        changes = jnp.abs(jnp.diff(lax.stop_gradient(jnp.stack(values))))
        earlier = jnp.nan_to_num(changes[-2]) if len(changes) > 1 else 0
        bar = jnp.maximum(_LAST * changes[-1], jnp.maximum(_EARLIER * earlier, floor))
        return distrust(bar, h, True)

    rough = [jnp.where(jnp.isin(f.status, jnp.array(_FORGIVEN)), 0, f.status) for f in flows[-3:-1]]
    split = flag(last.fixed_point != flows[-2].fixed_point, Status.NOT_CONVERGED)
    return Convergence(
        energy=last.energy,
        energy_error=error([f.energy for f in flows], tolerance.input * spread(h.terms)),
        gap=last.gap,
        gap_error=error([f.gap for f in flows], tolerance.resolution * spread(h.terms)),
        observables=last.observables,
        observable_errors={
            name: error([f.observables[name] for f in flows], tolerance.resolution * spread(terms))
            for name, terms in h.observables.items()
        },
        flows=flows,
        status=first_problem(last.status, *rough, split),
    )
