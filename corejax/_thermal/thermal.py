"""`thermal`: the infinite lattice at any temperature, with error bars."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._connected.spans import plain
from .._expansion.scheme import Expansion
from .._expansion.solution import with_account
from .._operators.expression import Operator
from .._operators.hamiltonian import Hamiltonian, Observables, input_status
from .._runtime.checks import positive_number, raise_if_bad_input
from .._runtime.precision import real_dtype
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import is_traced, warn_unless_ok
from .._solve.choose import DEFAULT_BUDGET
from .._solve.goal import clusters_in_words
from .._step.result import Renormalization, model_of, without_observables
from .choice import chosen_thermal
from .of_step import per_original_site, require_dropped
from .result import Thermal
from .solve import heatable, thermal_of


def thermal(
    hamiltonian: Hamiltonian | Renormalization,
    temperatures: Any,
    scheme: Expansion | None = None,
    *,
    tolerance: float | None = None,
    budget: float | None = None,
    observables: Observables | None = None,
    operators: Mapping[str, Operator] | None = None,
    precision: str | None = None,
) -> Thermal:
    """The thermodynamics of the infinite lattice, with bars and a status for each temperature.

    Args:
        hamiltonian: or the result of `renormalize`, whose numbers are then per original site.
        temperatures: one or a list, above zero and in the unit of the couplings.
        scheme: an `Expansion`. By default the clusters grow until the bars meet the ``tolerance``
            or the ``budget`` ends, and the result's ``scheme`` repeats that. Under ``jit``,
            ``grad`` or ``vmap`` they take a tenth of the budget, whatever the bars.
        tolerance: the bars that are wanted, as a share of their numbers; by default 1e-4.
        budget: about how many seconds it may take on two cores, as in `solve`; by default 60.
        observables: more observables, as in `Hamiltonian.chain`. Each gets a susceptibility.
        operators: by name, single-site operators to get correlations for. One need not be
            Hermitian, and may create a fermion.
        precision: "float32" or "float64"; by default the widest that JAX allows.
    """
    real, (model, _) = real_dtype(precision), model_of(hamiltonian)
    step = hamiltonian if isinstance(hamiltonian, Renormalization) else None
    if step is not None:
        require_dropped(step)
    asked = as_temperatures(temperatures, real)
    if scheme is not None and (tolerance is not None or budget is not None):
        raise ValueError("A scheme fixes the clusters. Drop it, or tolerance and budget.")
    goal = positive_number(tolerance, "tolerance")
    seconds = positive_number(budget, "budget") or DEFAULT_BUDGET
    h = heatable(model, Expansion() if scheme is None else scheme, observables, real)
    raise_if_bad_input(_status(plain(h)), "hamiltonian")

    with doing("thermal"):
        if scheme is not None:
            result = thermal_of(h, scheme, asked, operators)
        else:
            result = chosen_thermal(h, asked, operators, goal, seconds)
        result = with_account(result, clusters_in_words(result.scheme))
        if step is not None:
            result = per_original_site(
                without_observables(step, observables or ()), plain(h), result
            )
    warn_unless_ok(result)
    return result


@program(derivative=False)
def _status(h: Hamiltonian) -> jax.Array:
    return input_status(h)


def as_temperatures(given: Any, real: np.dtype) -> Any:
    """Known ones must be sound. Traced ones that are not get a status."""
    if isinstance(given, Expansion):
        raise TypeError(
            "The temperatures come before the scheme: thermal(h, temperatures, scheme)."
        )
    if np.ma.is_masked(given):
        raise ValueError("Some temperatures are masked. Pass temperatures.compressed().")
    try:
        values = jnp.asarray(given) if is_traced(given) else np.asarray(given)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size:
        raise TypeError(f"temperatures must be a real number or a list of them, not {given!r}.")
    if not is_traced(values) and not ((values > 0) & np.isfinite(values)).all():
        raise ValueError(
            "Each temperature must be finite and above zero. For the ground state, use solve."
        )
    return values.astype(real)
