"""The loop of a flow: in Python while its numbers are known, and compiled inside ``jit``."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._lattices.blocking import blocking_of, sites_in_block
from .._lattices.lattice import Geometry
from .._operators.hamiltonian import Hamiltonian, geometry_of, has_cell, parity_of
from .._operators.regrouping import padded
from .._runtime.batching import any_in_batch, possibly
from .._runtime.compiling import rehearse
from .._runtime.programs import driver, is_staged, program
from .._runtime.progress import doing
from .._runtime.status import Status, first_problem, flag
from .._runtime.threads import blas_threads, cpu_cores
from .._step.scheme import Scheme
from .._step.step import is_small, shapes_in_use
from .._step.traced_scheme import Schedule, TracedScheme
from .fixed_point import FixedPoint
from .result import Flow
from .state import Carry, History, State, begin, blank_history, recorded
from .stopping import SETTLING_STEPS
from .visit import visit


@driver(static=2)
def run_flow(history: bool, max_steps: int, given: Hamiltonian, schedule: Schedule) -> Flow:
    """The same programs serve all schemes that differ in traced settings alone."""
    *first, scheme = schedule
    carry, limit = begin(given, schedule), np.int32(min(max_steps, 2**31 - 1))

    # All later steps have the last scheme and its shapes.
    early: list[State | None] = []
    while first or not _fits(carry, scheme):
        early.append(_padded(carry, scheme).state if _fits(carry, scheme) else None)
        with doing(f"step {len(early)}"):
            carry = visit(first.pop(0) if first else scheme, limit, carry, reshapes=True)
    carry = _padded(carry, scheme)

    records = blank_history(max_steps + 1, carry.state) if history else None
    for number, state in enumerate(early):
        if records is not None and state is not None:
            records = recorded(records, np.int32(number), state)
    numbers = range(len(early), max(max_steps, len(early)) + 1)
    go = functools.partial(visit, scheme, limit)
    if is_staged():
        return _result(given, *_compiled_loop(go, numbers, carry, records))
    h = carry.state.h
    small = is_small(h, scheme.range * sites_in_block(geometry_of(h).lattice, scheme.block))
    with blas_threads(1 if small else cpu_cores()):
        rehearse(
            visit, (), scheme, limit, carry._replace(observables={}, resolutions={}, values={})
        )
        return _result(given, *_python_loop(go, numbers, carry, records))


def _python_loop(
    go: Callable[[Carry], Carry], numbers: range, carry: Carry, records: History | None
) -> tuple[Carry, History | None]:
    for number in numbers:
        if not possibly(carry.state.running):
            break
        records = records and recorded(records, np.int32(number), carry.state)
        with doing(f"step {number + 1}"):
            carry = go(carry)
    return carry, records


def _compiled_loop(
    go: Callable[[Carry], Carry], numbers: range, carry: Carry, records: History | None
) -> tuple[Carry, History | None]:
    """A scan over a branch, because reverse mode cannot pass through a while loop.

    Going backwards, each step is solved again: that is cheaper than storing its eigenvectors.
    """

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(pair: tuple[Carry, History | None], number: Array) -> tuple[Any, None]:
        carry, records = pair
        records = records and recorded(records, number, carry.state)
        return (lax.cond(any_in_batch(carry.state.running), go, lambda c: c, carry), records), None

    return lax.scan(turn, (carry, records), np.array(numbers, np.int32))[0]


def _fits(carry: Carry, scheme: TracedScheme) -> bool:
    """Whether a step would give a Hamiltonian of the same pytree, once it is padded."""
    h, geometry = carry.state.h, geometry_of(carry.state.h)
    if len(h.terms[0]) == 1:
        return True
    return (
        len(h.terms[0]) == scheme.keep
        and not has_cell(h)
        and geometry
        == Geometry(blocking_of(geometry.lattice, scheme.block).coarse, scheme.diameter)
        and shapes_in_use(h, carry.observables) <= len(geometry.shapes(scheme.range))
    )


def _padded(carry: Carry, scheme: TracedScheme) -> Carry:
    def pad(operator: Any) -> Any:
        return padded(geometry_of(carry.state.h), operator.terms, scheme.range)

    h = dataclasses.replace(carry.state.h, terms=pad(carry.state.h))
    observables = {name: own._replace(terms=pad(own)) for name, own in carry.observables.items()}
    return carry._replace(state=carry.state._replace(h=h), observables=observables)


def _result(given: Hamiltonian, carry: Carry, records: History | None) -> Flow:
    state, answer = carry.state, carry.answer
    # Each number has a call of its own, so that a gradient runs back through that one alone.
    ending = state.steps, state.smooth, answer.kind, given
    return Flow(
        energy=_trusted(3, answer.energy, *ending),
        gap=_trusted(1, answer.gap, *ending),
        observables={name: _trusted(2, value, *ending) for name, value in carry.values.items()},
        fixed_point=answer.kind,
        steps=state.steps,
        status=_status(state.status, answer.kind),
        _whole=state.whole,
        _splitting=answer.splitting,
        _history=records and _trusted_history(records, state.smooth, given),
        scheme=Scheme(),
        diagnostics=state.diagnostics,
        _geometry=geometry_of(state.h),
        _fermions=parity_of(given) is not None,
    )


@program(derivative=False)
def _status(status: Array, kind: Array) -> Array:
    return first_problem(status, flag(kind == FixedPoint.NONE, Status.NO_FIXED_POINT))


@program(static=1)
def _trusted(
    order: int, value: Array, steps: Array, smooth: Array, kind: Array, given: Hamiltonian
) -> Array:
    """``value``, with NaN for the derivatives that the flow cannot give.

    After too few steps those begin at ``order``: 1 for the gap, and higher for what is read with a
    correction. A plane's fixed point is read without one.
    """
    early = (steps < SETTLING_STEPS) & (kind != FixedPoint.SINGLE_STATE)
    gapless = kind == FixedPoint.GAPLESS
    unknown = ~smooth | jnp.isnan(value) | (gapless if order == 1 else early & gapless)
    value = distrust(value, given, early, max(1, order - (given.lattice is not None)))
    return distrust(value, given, unknown)


@program()
def _trusted_history(records: History, smooth: Array, given: Hamiltonian) -> History:
    return distrust(records, given, ~smooth)
