"""`solve`: the infinite lattice, with error bars."""

import functools
from collections.abc import Mapping
from typing import Any

import jax

from .._connected.solve import on_clusters, with_structure
from .._connected.spans import plain
from .._connected.sums import size_of_sums
from .._expansion.problem import largest_box_of, plan_of, probes_of
from .._expansion.scheme import Expansion, Series, is_connected
from .._expansion.solution import Solution
from .._expansion.solve import expandable, on_boxes
from .._operators.expression import Operator
from .._operators.hamiltonian import Hamiltonian, Observables, prepared
from .._rings.scheme import Rings, longest_of, unit_of
from .._runtime.checks import positive_number, raise_if_bad_input
from .._runtime.precision import real_dtype
from .._runtime.programs import is_staged
from .._runtime.progress import doing
from .._runtime.status import is_traced, warn_unless_ok
from .._step.result import Renormalization, model_of, without_observables
from .checks import explained, within_bounds
from .choose import DEFAULT_BUDGET, chosen_solution
from .of_step import per_original_site
from .on_rings import on_rings

Method = Expansion | Series | Rings
"""The schemes that give a `Solution`."""


def solve(
    hamiltonian: Hamiltonian | Renormalization,
    scheme: Method | None = None,
    *,
    tolerance: float | None = None,
    budget: float | None = None,
    observables: Observables | None = None,
    operators: Mapping[str, Operator] | None = None,
    precision: str | None = None,
    distributed: bool = False,
) -> Solution:
    """The phase, energy, gap and observables of the infinite lattice, with error bars.

    Without a ``scheme``, it chooses one from the model's spectra and symmetries, and lets its
    clusters grow. The result's ``message`` says what it did, and its ``scheme`` repeats that.

    Args:
        hamiltonian: or the result of `renormalize`. Its effective model is then solved, and the
            numbers are per original site. The bars include the error that its ``check`` shows.
        tolerance: the bar that is wanted for the energy per site; by default 1e-6 of the largest
            coupling. That of the gap is pursued to the geometric mean of these two.
        budget: about how many seconds it may take on two cores; by default 60. The work is
            counted, not timed, so the answer is the same on any machine that has the memory.
        observables: more observables, as in `Hamiltonian.chain`.
        operators: by name, more single-site operators to get weights and correlations for. Unlike
            an observable, one need not be Hermitian, and may create a fermion.
        precision: "float32" or "float64"; by default the widest that JAX allows.
        distributed: share the largest clusters of a `Series`, or of connected ones, among the
            processes of ``jax.distributed``. All must make the same call, and get the same result.
    """
    real, (model, sites) = real_dtype(precision), model_of(hamiltonian)
    step = hamiltonian if isinstance(hamiltonian, Renormalization) else None

    def solved(h: Any, scheme: Method) -> Solution:
        h = solvable(h, scheme, observables, real)
        return explained(h, solution_of(h, scheme, operators, distributed))

    if distributed and (not is_connected(scheme) or is_staged() or is_traced((model, observables))):
        raise ValueError(
            "distributed=True is for a Series or connected clusters, outside jit, grad and vmap. "
            "A scan shares its points with any scheme."
        )

    with doing("solve"):
        if scheme is None:
            h = prepared(model, observables, real)
            bar, seconds = (
                positive_number(tolerance, "tolerance"),
                positive_number(budget, "budget"),
            )
            result = chosen_solution(
                h,
                probes_of(h, operators),
                bar and bar * (sites or 1),
                seconds or DEFAULT_BUDGET,
                functools.partial(solved, model),
            )
        elif tolerance is not None or budget is not None:
            raise ValueError("A scheme fixes the clusters. Drop it, or tolerance and budget.")
        elif isinstance(scheme, Rings) and operators:
            raise ValueError("Rings give no weights or correlations. Use an Expansion for those.")
        else:
            result = solved(model, scheme)
        if step is not None:
            h = prepared(model, observables, real)
            result = per_original_site(without_observables(step, observables or ()), h, result)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


def solvable(h: Any, scheme: Any, observables: Observables | None, real: Any) -> Hamiltonian:
    """``h`` as `solution_of` takes it; an error unless ``scheme`` suits it."""
    if is_connected(scheme):
        return with_structure(h, observables, real)
    if not isinstance(scheme, Rings):
        return expandable(h, scheme, observables, real)
    longest_of(h := prepared(h, observables, real), scheme)
    return h


def solution_of(
    h: Hamiltonian, scheme: Any, operators: Any = None, distributed: bool = False
) -> Solution:
    """`solve` with a scheme, which neither raises nor warns."""
    if isinstance(scheme, Rings):
        return within_bounds(h, on_rings(h, scheme))
    if is_connected(scheme):
        with jax.ensure_compile_time_eval():
            probes = probes_of(h, operators)
        return within_bounds(plain(h), on_clusters(h, scheme, probes, distributed))
    return on_boxes(h, scheme, probes_of(h, operators))


def size_of(h: Hamiltonian, scheme: Method) -> tuple[int, int]:
    """About how many bytes it needs, and the states of its largest cluster."""
    if isinstance(scheme, Rings):
        unit, longest = unit_of(h, scheme.step), longest_of(h, scheme)
        return unit.bytes_for(longest), unit.count(longest)
    if is_connected(scheme):
        return size_of_sums(h, scheme)
    return largest_box_of(plan_of(h, scheme), h.terms[0].dtype)
