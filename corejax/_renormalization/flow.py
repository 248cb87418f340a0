"""The flow: renormalize until a fixed point can be solved."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._description.chain import padded
from .._description.hamiltonian import Hamiltonian, Observables, prepared
from .._description.operators import Terms, largest_entry, with_constant, without_constant
from .._kernel.batching import any_in_batch
from .._kernel.checks import raise_if_bad_input
from .._kernel.derivatives import distrust, freeze
from .._kernel.devices import choose_device
from .._kernel.precision import full_precision, real_dtype, tolerances
from .._kernel.status import Status, first_problem, flag, warn_unless_ok
from .fixed_point import FixedPoint, Reading, read_classical
from .results import Flow
from .scheme import Scheme, check_scheme, longest_term, positive_integer
from .step import admitted, scaled, step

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
    with jax.default_device(None if device is None else chosen):
        h = prepared(hamiltonian, observables, real_dtype(precision))
        check_scheme(h, scheme, iterated=True)
        if device is not None:
            h = jax.device_put(h, chosen)
        result = run_flow(h, scheme, bool(history), max_steps)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


class _State(NamedTuple):
    """The lattice after ``steps`` steps: ``energy + scale * weight * h`` per original site."""

    h: Hamiltonian
    """Traceless and of order one. Its observables are per original site."""
    energy: Array
    scale: Array
    weight: Array
    """Sites per original site."""
    steps: Array
    status: Array
    whole: Array
    smooth: Array
    running: Array


class _Limits(NamedTuple):
    """Sizes below which the flow takes what is left of an operator for zero."""

    energy: Array
    observables: dict[str, Array]


@jax.jit(static_argnums=(1, 2, 3))
@full_precision
def run_flow(h: Hamiltonian, scheme: Scheme, history: bool, max_steps: int) -> Flow:
    """`flow` of a Hamiltonian that has been prepared and checked."""
    h, status = admitted(h, scheme)
    constant, scale, h = scaled(h)
    resolution = tolerances(scale.dtype).resolution
    limits = _Limits(
        resolution * scale,
        {name: resolution * _spread(terms) for name, terms in h.observables.items()},
    )
    # If the input has the shapes of later steps, one compiled step serves them all.
    uniform = len(h.terms[0]) == scheme.keep and longest_term(h) <= scheme.range
    if uniform:
        observables = {name: padded(t, scheme.range) for name, t in h.observables.items()}
        h = Hamiltonian(padded(h.terms, scheme.range), observables)
    start = _State(
        h=h,
        energy=constant,
        scale=scale,
        weight=jnp.ones_like(scale),
        steps=jnp.int32(0),
        status=status,
        whole=jnp.full(2, scheme.keep, jnp.int32),
        smooth=status == 0,
        running=status == 0,
    )
    nan = jnp.full_like(scale, jnp.nan)
    answer = Reading(jnp.int32(FixedPoint.NONE), nan, nan, dict.fromkeys(h.observables, nan))

    def visit(state: _State, answer: Reading) -> tuple[_State, Reading]:
        """Read the state, and take a step unless that was the end."""
        found, error = read_classical(freeze(state.h, ~state.running))
        arrived = _answer(state, found, error <= resolution, limits).kind != FixedPoint.NONE
        running = state.running & ~arrived & (state.steps < max_steps)
        stepped, sound = _advance(state._replace(running=running), scheme)
        # Close to a fixed point, bands collapse and a step may have to choose among equals.
        # The reading is then better than the step.
        stuck = running & (error <= resolution**0.5) & ~sound
        running &= ~stuck
        reading = _answer(state, found, stuck | (error <= resolution), limits)
        stopped = state._replace(h=stepped.h, running=running)
        return _where(running, stepped, stopped), _where(state.running, reading, answer)

    # A scan over a branch, because reverse mode cannot pass through a while loop.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(carry: tuple[_State, Reading], _: None) -> tuple[tuple[_State, Reading], Terms]:
        record = _record(carry[0]) if history else ()
        return lax.cond(any_in_batch(carry[0].running), visit, lambda *c: c, *carry), record

    carry = (start, answer) if uniform else visit(start, answer)
    (state, answer), records = lax.scan(turn, carry, length=max_steps + uniform)
    if not uniform:
        records = tuple(jnp.insert(r, 0, jnp.nan, axis=0) for r in records)
    return _result(state, answer, records, scheme)


def _advance(state: _State, scheme: Scheme) -> tuple[_State, Array]:
    """The next state, and whether the step was free of trouble."""
    if len(state.h.terms[0]) == 1 and longest_term(state.h) == scheme.range:
        return state, jnp.asarray(True)
    state = freeze(state, ~state.running)
    new = step(state.h, scheme, state.running)
    constant, scale, h = scaled(new.h)
    weight = state.weight / scheme.block
    stepped = _State(
        h=Hamiltonian(h.terms, jax.tree.map(lambda t: t / scheme.block, h.observables)),
        energy=state.energy + state.scale * weight * constant,
        scale=state.scale * scale,
        weight=weight,
        steps=state.steps + 1,
        status=first_problem(state.status, new.status),
        whole=jnp.where(state.status == 0, new.whole, state.whole),
        smooth=state.smooth & new.smooth,
        running=state.running,
    )
    return stepped, new.smooth & (new.status != Status.WEAK_OVERLAP)


def _answer(state: _State, found: Reading, classical: Array, limits: _Limits) -> Reading:
    """What the flow would answer if it stopped here; ``found`` counts if ``classical``."""
    single = len(state.h.terms[0]) == 1
    left = state.scale * largest_entry(lax.stop_gradient(state.h.terms))
    kind = jnp.where(classical, found.kind, jnp.int32(FixedPoint.NONE))
    kind = jnp.where(left <= limits.energy, jnp.int32(FixedPoint.GAPLESS), kind)
    kind = jnp.int32(FixedPoint.SINGLE_STATE) if single else kind
    gapped = (kind == FixedPoint.DISORDERED) | (kind == FixedPoint.ORDERED)
    gapless = kind == FixedPoint.GAPLESS

    # Without a ground state, an operator is known only once nothing but its constant is left.
    settled = jnp.where(left * state.weight <= limits.energy, 0, jnp.full_like(left, jnp.nan))
    rest = jnp.where(classical, found.energy, settled)
    observables = {}
    for name, terms in state.h.observables.items():
        known = single | (_spread(terms) <= limits.observables[name])
        constant = jnp.where(known, without_constant(terms)[0], jnp.nan)
        observables[name] = jnp.where(gapped, found.observables[name], constant)
    gap = jnp.where(gapped, state.scale * found.gap, jnp.where(gapless, 0, jnp.nan))
    return Reading(kind, state.energy + state.scale * state.weight * rest, gap, observables)


def _record(state: _State) -> Terms:
    terms = with_constant(
        state.energy / state.weight, tuple(state.scale * t for t in state.h.terms)
    )
    return tuple(jnp.where(state.running, term, jnp.nan) for term in terms)


def _result(state: _State, answer: Reading, records: Terms, scheme: Scheme) -> Flow:
    lost = answer.kind == FixedPoint.NONE
    status = first_problem(state.status, flag(lost, Status.NO_FIXED_POINT))
    early = (state.steps < _SETTLING_STEPS) & (answer.kind != FixedPoint.SINGLE_STATE)
    degenerate = early & (answer.kind == FixedPoint.GAPLESS)

    def finish(value: Array, first_unknown_order: int) -> Array:
        value = distrust(value, early, first_unknown_order)
        return distrust(value, ~state.smooth | degenerate | jnp.isnan(value))

    return Flow(
        energy=finish(answer.energy, 3),
        gap=finish(answer.gap, 1),
        observables={name: finish(value, 2) for name, value in answer.observables.items()},
        fixed_point=answer.kind,
        steps=state.steps,
        status=status,
        _whole=state.whole,
        _history=tuple(distrust(record, ~state.smooth) for record in records),
        scheme=scheme,
    )


def _spread(terms: Terms) -> Array:
    return largest_entry(without_constant(lax.stop_gradient(terms))[1])


def _where(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
