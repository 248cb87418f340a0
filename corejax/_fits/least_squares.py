"""Least squares with uncertainties, for the fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._runtime.precision import tolerances
from .._runtime.status import Status, first_problem, flag


class Solution(NamedTuple):
    parameters: Array
    residuals: Array
    uncertainties: Array
    """Standard errors."""
    steps: Array
    status: Array
    extra: list[Any]


def least_squares(
    residuals: Callable[[Array], tuple[Any, ...]],
    guess: Array,
    *,
    weighted: bool,
    max_steps: int,
) -> Solution:
    """Minimize from ``guess``, whose parameters should be of order one.

    ``residuals`` returns their values and, apart, their Jacobian and anything ``extra``. If they
    are ``weighted`` by known errors, those set the uncertainties; otherwise their scatter does.
    """
    import lineax
    import optimistix as optx

    tolerance = tolerances(guess.dtype).resolution
    solver: Any = optx.Dogleg(rtol=tolerance, atol=tolerance, linear_solver=lineax.SVD())

    def function(parameters: Array, _: Any) -> Any:
        found = residuals(parameters)
        return found[0], found

    solution: Any = optx.least_squares(
        function, solver, guess, has_aux=True, max_steps=max_steps, throw=False
    )
    # The solution's own aux belongs to the step before its value.
    values, jacobian, *extra = solution.state.aux
    spare = len(values) - len(guess)
    variance = 1.0 if weighted else jnp.sum(values**2) / spare if spare else jnp.nan
    norms = jnp.linalg.norm(jacobian, axis=0)
    _, sigma, axes = jnp.linalg.svd(jacobian / norms, full_matrices=False)
    uncertainties = jnp.sqrt(variance) * jnp.linalg.norm(axes / sigma[:, None], axis=0) / norms
    determined = (sigma[-1] > tolerance * sigma[0]) & (norms.min() > tolerance**2)
    # A minimum, by the size of the Gauss-Newton step that is left.
    step = axes.T @ (axes @ ((jacobian / norms).T @ values) / sigma**2) / norms
    slack = 100 * tolerance * (1 + jnp.abs(solution.value)) + jnp.nan_to_num(uncertainties) / 100
    status = first_problem(
        flag(~jnp.isfinite(jacobian).all() | ~jnp.isfinite(values).all(), Status.NOT_CONVERGED),
        flag(~determined, Status.NOT_DETERMINED),
        flag(~jnp.all(jnp.abs(step) <= slack), Status.NOT_CONVERGED),
    )
    steps = solution.stats["num_steps"]
    return Solution(solution.value, values, uncertainties, steps, status, extra)
