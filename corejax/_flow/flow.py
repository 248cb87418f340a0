"""The flow: renormalize until a fixed point can be solved."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._lattices.blocking import blocking_of
from .._lattices.lattice import Geometry
from .._operators.hamiltonian import Hamiltonian, Observables, most_terms, prepared
from .._operators.regrouping import padded
from .._runtime.batching import any_in_batch
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.devices import choose_device
from .._runtime.precision import full_precision, real_dtype
from .._runtime.status import Status, first_problem, flag, warn_unless_ok
from .._step.feasibility import check_scheme
from .._step.inputs import admitted
from .._step.scheme import Scheme
from .._step.traced_scheme import Rules, Schedule, schedule_of
from .fixed_point import FixedPoint, Reading
from .result import Flow
from .rings import cross_checked
from .state import SETTLING_STEPS, History, State, begin, recorded, visit

DEFAULT_MAX_STEPS = 60


def flow(
    hamiltonian: Hamiltonian,
    scheme: Scheme,
    *,
    observables: Observables | None = None,
    history: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    precision: str | None = None,
    device: Any = None,
    fallback: bool = True,
) -> Flow:
    """Renormalize to a fixed point, and solve the infinite lattice there.

    Args:
        observables: more observables, as in `Hamiltonian.chain`.
        history: record the couplings at each step, for ``Flow.couplings``.
        max_steps: give up after this many steps.
        precision: "float32" or "float64"; by default the widest that JAX allows.
        device: a name such as "cpu", "gpu" or "gpu:1", or a ``jax.Device``. By default JAX
            chooses: the GPU if it has one. Inside ``jax.jit``, the caller's device is used.
        fallback: whether a missing device means a warning and the CPU, or an error.
    """
    max_steps = positive_integer(max_steps, "max_steps")
    chosen = choose_device(device, fallback)
    with contextlib.nullcontext() if device is None else jax.default_device(chosen):
        h = admissible(hamiltonian, scheme, observables, real_dtype(precision))
        if device is not None:
            h = jax.device_put(h, chosen)
        result = checked_flow(h, scheme, bool(history), max_steps)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


def admissible(h: Any, scheme: Scheme, observables: Observables | None, real: Any) -> Hamiltonian:
    """``h`` as `run_flow` takes it; an error if ``scheme`` cannot be iterated on it."""
    h = prepared(h, observables, real)
    check_scheme(h, scheme, iterated=True)
    return h


def checked_flow(
    h: Hamiltonian, scheme: Scheme, history: bool = False, max_steps: int = DEFAULT_MAX_STEPS
) -> Flow:
    """`flow` of a Hamiltonian from `admissible`, which neither raises nor warns."""
    schedule = schedule_of(scheme, h.terms[0].real.dtype)
    result = cross_checked(run_flow(h, schedule, history, max_steps), h, schedule[0])
    return dataclasses.replace(result, scheme=scheme)


@jax.jit(static_argnums=(2, 3))
@full_precision
def run_flow(given: Hamiltonian, schedule: Schedule, history: bool, max_steps: int) -> Flow:
    """The flow itself. One program serves all schemes that differ in traced settings alone."""
    *first, rules = schedule
    h, status = admitted(given, schedule)
    state, answer, limits = begin(h, status, schedule[0], max_steps)

    # One compiled step serves all those that have the last scheme and its shapes.
    early = []
    while first or not _fits(state.h, rules):
        early.append(recorded(_padded(state, rules)) if history and _fits(state.h, rules) else None)
        state, answer = visit(first.pop(0) if first else rules, limits, state, answer)
    go = functools.partial(visit, rules, limits)

    # A scan over a branch, because reverse mode cannot pass through a while loop. Going
    # backwards, each step is solved again: that is cheaper than storing its eigenvectors.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(carry: tuple[State, Reading], _: None) -> tuple[tuple[State, Reading], Any]:
        record = recorded(carry[0]) if history else None
        return lax.cond(any_in_batch(carry[0].running), go, lambda *same: same, *carry), record

    turns = max(1, max_steps + 1 - len(early))
    (state, answer), records = lax.scan(turn, (_padded(state, rules), answer), length=turns)
    if history and early:
        blank = jax.tree.map(lambda r: jnp.full_like(r[0], jnp.nan), records)
        records = jax.tree.map(
            lambda later, *rows: jnp.concatenate([jnp.stack(rows), later])[: max_steps + 1],
            records,
            *(blank if row is None else row for row in early),
        )
    return _result(given, state, answer, records)


def _fits(h: Hamiltonian, rules: Rules) -> bool:
    """Whether a step would give a Hamiltonian of the same pytree, once ``h`` is padded."""
    if len(h.terms[0]) == 1:
        return True
    same = len(h.terms[0]) == rules.keep and not h._cell
    same = same and h._geometry == Geometry(
        blocking_of(h._geometry.lattice, rules.block).coarse, rules.diameter
    )
    return same and most_terms(h) <= len(h._geometry.shapes(rules.range))


def _padded(state: State, rules: Rules) -> State:
    observables = {
        name: padded(state.h._geometry, t, rules.range) for name, t in state.h.observables.items()
    }
    terms = padded(state.h._geometry, state.h.terms, rules.range)
    return state._replace(h=dataclasses.replace(state.h, terms=terms, observables=observables))


def _result(given: Hamiltonian, state: State, answer: Reading, records: History | None) -> Flow:
    lost = answer.kind == FixedPoint.NONE
    status = first_problem(state.status, flag(lost, Status.NO_FIXED_POINT))
    early = (state.steps < SETTLING_STEPS) & (answer.kind != FixedPoint.SINGLE_STATE)
    gapless = answer.kind == FixedPoint.GAPLESS

    unknown = ~state.smooth | (early & gapless)

    def finish(value: Array, order_if_early: int) -> Array:
        # A plane's fixed point is read without the correction that a chain's gets.
        value = distrust(value, given, early, order_if_early - (given.lattice is not None))
        return distrust(value, given, unknown | jnp.isnan(value))

    return Flow(
        energy=finish(answer.energy, 3),
        gap=distrust(answer.gap, given, unknown | early | gapless | jnp.isnan(answer.gap)),
        observables={name: finish(value, 2) for name, value in answer.observables.items()},
        fixed_point=answer.kind,
        steps=state.steps,
        status=status,
        _whole=state.whole,
        _splitting=answer.splitting,
        _history=distrust(records, given, ~state.smooth),
        scheme=Scheme(),
        diagnostics=state.diagnostics,
        _geometry=state.h._geometry,
        _fermions=given._parity is not None,
    )
