"""The flow: renormalize until a fixed point can be solved."""

import contextlib
import dataclasses
from typing import Any

import jax

from .._operators.hamiltonian import Hamiltonian, Observables, prepared
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.devices import choose_device, placed
from .._runtime.precision import real_dtype
from .._runtime.progress import doing
from .._runtime.status import warn_unless_ok
from .._step.feasibility import check_scheme
from .._step.scheme import Scheme
from .._step.traced_scheme import schedule_of
from .loop import run_flow
from .result import Flow
from .rings import cross_checked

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
            h = placed(h, chosen)
        with doing("flow"):
            result = checked_flow(h, scheme, bool(history), max_steps)
    result = result if device is None else placed(result, chosen)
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
    result = cross_checked(run_flow(history, max_steps, h, schedule), h, schedule[0])
    return dataclasses.replace(result, scheme=scheme)
