"""The flow: renormalize until a fixed point can be solved."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._description.chain import padded
from .._description.hamiltonian import Hamiltonian, Observables, prepared
from .._kernel.batching import any_in_batch
from .._kernel.checks import raise_if_bad_input
from .._kernel.derivatives import distrust
from .._kernel.devices import choose_device
from .._kernel.precision import full_precision, real_dtype
from .._kernel.status import Status, first_problem, flag, warn_unless_ok
from .fixed_point import FixedPoint, Reading
from .results import Flow
from .scheme import Scheme, check_scheme, longest_term, positive_integer
from .state import History, State, begin, recorded, visit
from .step import admitted

DEFAULT_MAX_STEPS = 60
_SETTLING_STEPS = 3
"""In fewer steps, a perturbation has not yet flowed to where the fixed point can read it."""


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
        result = run_flow(h, scheme, bool(history), max_steps)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


def admissible(h: Any, scheme: Scheme, observables: Observables | None, real: Any) -> Hamiltonian:
    """``h`` as `run_flow` takes it; an error if ``scheme`` cannot be iterated on it."""
    h = prepared(h, observables, real)
    check_scheme(h, scheme, iterated=True)
    return h


@jax.jit(static_argnums=(1, 2, 3))
@full_precision
def run_flow(given: Hamiltonian, scheme: Scheme, history: bool, max_steps: int) -> Flow:
    """`flow` of a Hamiltonian from `admissible`."""
    h, status = admitted(given, scheme)
    # If the input has the shapes of later steps, one compiled step serves them all.
    uniform = len(h.terms[0]) == scheme.keep and longest_term(h) <= scheme.range
    if uniform:
        observables = {name: padded(t, scheme.range) for name, t in h.observables.items()}
        h = Hamiltonian(padded(h.terms, scheme.range), observables)
    state, answer, limits = begin(h, status, scheme, max_steps)
    go = functools.partial(visit, scheme, limits)

    # A scan over a branch, because reverse mode cannot pass through a while loop. Going
    # backwards, each step is solved again: that is cheaper than storing its eigenvectors.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(carry: tuple[State, Reading], _: None) -> tuple[tuple[State, Reading], Any]:
        record = recorded(carry[0]) if history else None
        return lax.cond(any_in_batch(carry[0].running), go, lambda *same: same, *carry), record

    carry = (state, answer) if uniform else go(state, answer)
    (state, answer), records = lax.scan(turn, carry, length=max_steps + uniform)
    if not uniform:
        records = jax.tree.map(lambda r: jnp.insert(r, 0, jnp.nan, axis=0), records)
    return _result(given, state, answer, records, scheme)


def _result(
    given: Hamiltonian, state: State, answer: Reading, records: History | None, scheme: Scheme
) -> Flow:
    lost = answer.kind == FixedPoint.NONE
    status = first_problem(state.status, flag(lost, Status.NO_FIXED_POINT))
    early = (state.steps < _SETTLING_STEPS) & (answer.kind != FixedPoint.SINGLE_STATE)
    gapless = answer.kind == FixedPoint.GAPLESS

    unknown = ~state.smooth | (early & gapless)

    def finish(value: Array, order_if_early: int) -> Array:
        value = distrust(value, given, early, order_if_early)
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
        scheme=scheme,
    )
