"""Least squares with uncertainties, for the fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import Status, first_problem, flag

FIRST_STEP = 0.25
"""The longest first step, relative to the guess."""


class Solution(NamedTuple):
    parameters: Array
    residuals: Array
    uncertainties: Array
    """Standard errors."""
    covariance: Array
    steps: Array
    status: Array
    extra: list[Any]


Residuals = Callable[[Array], tuple[Any, ...]]
"""From the parameters to the residuals and, apart, their Jacobian and anything ``extra``."""


def scaled_guess(guess: Any, real: Any) -> tuple[Array, Array, Callable[[Array], Any]]:
    """As one array; the unit of each parameter; and the way back to the pytree."""
    start, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, real), guess))
    sizes = jnp.abs(start := lax.stop_gradient(start))
    largest = jnp.max(sizes, initial=0)
    return (
        start,
        FIRST_STEP * jnp.where(sizes > 0, sizes, jnp.where(largest > 0, largest, 1)),
        unravel,
    )


def least_squares(residuals: Residuals, guess: Array, weighted: bool, max_steps: int) -> Solution:
    """Minimize from ``guess``, whose parameters should be of order one, in one compiled loop.

    If the residuals are ``weighted`` by known errors, those set the uncertainties; otherwise their
    scatter does.
    """
    import optimistix as optx

    def function(parameters: Array, _: Any) -> Any:
        found = residuals(parameters)
        return found[0], found

    solution: Any = optx.least_squares(
        function, _solver(guess), guess, has_aux=True, max_steps=max_steps, throw=False
    )
    # The solution's own aux belongs to the step before its value.
    return _judged(weighted, solution.value, solution.stats["num_steps"], solution.state.aux)


def least_squares_in_python(
    residuals: Residuals, guess: Array, weighted: bool, max_steps: int, close: float = 0
) -> Solution:
    """The same steps, outside any trace. The residuals use the programs of other calls.

    It also ends once the minimum is so ``close``, as `distance_left` counts.
    """
    import equinox

    turn = equinox.filter_jit(_turn)
    state: Any = None
    best = trial = guess
    for number in range(1, max_steps + 1):
        with doing(f"try {number}"):
            found = residuals(trial)
        state = state or equinox.filter_jit(_first_state)(guess, found)
        best, state, ended = turn(best, state, found)
        trial = state.y_eval
        if ended or (close and distance_left(*state.aux[:2]) < close):
            break
    return _judged(weighted, best, jnp.asarray(number), state.aux)


def distance_left(residuals: Any, jacobian: Any) -> float:
    """The length of the Gauss-Newton step, in the standard errors that the scatter gives."""
    residuals, jacobian = np.asarray(residuals), np.asarray(jacobian)
    if not (np.isfinite(jacobian).all() and np.isfinite(residuals).all() and residuals.any()):
        return np.inf
    gain = jacobian @ np.linalg.lstsq(jacobian, residuals)[0]
    spare = np.count_nonzero(residuals) - jacobian.shape[1]
    return float(np.sqrt(spare * (gain @ gain) / (residuals @ residuals))) if spare > 0 else np.inf


def _solver(like: Array) -> Any:
    import lineax
    import optimistix as optx

    tolerance = tolerances(like.dtype).resolution
    return optx.Dogleg(rtol=tolerance, atol=tolerance, linear_solver=lineax.SVD())


def _linear(parameters: Array, found: tuple[Any, ...]) -> tuple[Array, tuple[Any, ...]]:
    """Stands for the residuals at the one point where the solver asks for them next."""
    return found[0] + found[1] @ (parameters - lax.stop_gradient(parameters)), found


def _first_state(guess: Array, found: tuple[Any, ...]) -> Any:
    types = jax.eval_shape(_linear, guess, found)
    return _solver(guess).init(_linear, guess, found, {}, *types, frozenset())


def _turn(best: Array, state: Any, found: tuple[Any, ...]) -> tuple[Array, Any, Array]:
    import optimistix as optx

    best, state, _ = _solver(best).step(_linear, best, found, {}, state, frozenset())
    converged, result = _solver(best).terminate(_linear, best, found, {}, state, frozenset())
    return best, state, converged | (result != optx.RESULTS.successful)


@program(static=1)
def _judged(weighted: bool, best: Array, steps: Array, found: tuple[Any, ...]) -> Solution:
    values, jacobian, *extra = found
    tolerance, spare = tolerances(best.dtype).resolution, len(values) - len(best)
    variance = 1.0 if weighted else jnp.sum(values**2) / spare if spare else jnp.nan
    norms = jnp.linalg.norm(jacobian, axis=0)
    _, sigma, axes = jnp.linalg.svd(jacobian / norms, full_matrices=False)
    spreads = jnp.sqrt(variance) * axes / sigma[:, None] / norms
    uncertainties = jnp.linalg.norm(spreads, axis=0)
    determined = (sigma[-1] > tolerance * sigma[0]) & (norms.min() > tolerance**2)
    # A minimum, by the size of the Gauss-Newton step that is left.
    step = axes.T @ (axes @ ((jacobian / norms).T @ values) / sigma**2) / norms
    slack = 100 * tolerance * (1 + jnp.abs(best)) + jnp.nan_to_num(uncertainties) / 100
    status = first_problem(
        flag(~jnp.isfinite(jacobian).all() | ~jnp.isfinite(values).all(), Status.NOT_CONVERGED),
        flag(~determined, Status.NOT_DETERMINED),
        flag(~jnp.all(jnp.abs(step) <= slack), Status.NOT_CONVERGED),
    )
    return Solution(best, values, uncertainties, spreads.T @ spreads, steps, status, extra)
