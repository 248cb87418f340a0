"""One point of a scan with a scheme of `solve`: its derivatives, and their error bars.

An extrapolation is not linear, so the derivative of a limit is not the limit of the derivatives.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._expansion.limits import PartialSums
from .._expansion.scheme import is_connected
from .._expansion.solution import HIDDEN, Solution, without_hidden
from .._flow.jets import Jet, along_jet
from .._operators.hamiltonian import Hamiltonian
from .._operators.terms import Terms, spread
from .._rings.scheme import Rings, unit_of
from .._runtime.precision import tolerances
from .._runtime.programs import is_staged, program
from .._runtime.status import is_traced
from .._solve.solve import Method, solution_of
from .padding import padded
from .results import Derivatives, SolutionScan, on_grid

_STEEPNESS = 3
"""What a ring misses goes as a coupling to the power of its length, so a derivative multiplies it
by the length and by the relative change of H. This further factor was set on the Ising chain."""


def solved_point(scheme: Method, single: bool, _: None, jet: Jet) -> SolutionScan:
    result, pairs = (_on_rings if isinstance(scheme, Rings) else _on_clusters)(scheme, jet)
    result = (
        result if is_staged() else padded(result if is_traced(result) else jax.device_get(result))
    )
    return on_grid(SolutionScan, result, single, *([x[i] for x in pairs] for i in range(2)))


def _on_rings(scheme: Any, jet: Jet) -> tuple[Solution, list[Any]]:
    """And for each order, the derivatives with their bars."""

    unit = unit_of(jet[0], scheme.step)
    cells = scheme.sites // unit.sites - 2

    def numbers(h: Hamiltonian) -> tuple[Any, Solution]:
        result = shorter = solution_of(h, scheme)
        if jet[1:] and cells >= unit.fewest:
            shorter = solution_of(h, dataclasses.replace(scheme, sites=cells * unit.sites))
        return (_numbers(result), _numbers(shorter)), result

    result, found = along_jet(numbers, jet)
    bars, pairs = Derivatives(result.energy_error, result.gap_error, result.observable_errors), []
    for slopes, shorter in found:
        bars = _steeper(scheme.sites, jet[0].terms, jet[1].terms, bars)
        pairs.append((slopes, _with_change(bars, slopes, shorter)))
    return result, pairs


def _on_clusters(scheme: Any, jet: Jet) -> tuple[Solution, list[Any]]:
    """Likewise. By Hellmann and Feynman, boxes sum the energy's slope as the observable ∂H."""
    count = jet[1].terms[0].shape[-1] if jet[1:] and not is_connected(scheme) else 0
    changes = {f"{HIDDEN}{i}": tuple(x[..., i] for x in jet[1].terms) for i in range(count)}

    def numbers(h: Hamiltonian) -> tuple[Any, Any]:
        whole: Any = solution_of(
            dataclasses.replace(h, observables=h.observables | changes), scheme
        )
        result = without_hidden(whole)
        sums = [whole._sums.observables[name] for name in changes]
        return (_numbers(result), _numbers(result._sums)), (result, sums)

    (result, sums), found = along_jet(numbers, jet)
    if sums:
        found[0] = found[0][0], found[0][1]._replace(energy=jnp.stack(sums, axis=-1))
    return result, [_with_sums(slopes, own, result._sums) for slopes, own in found]


def _numbers(own: Any) -> Derivatives:
    return Derivatives(own.energy, own.gap, own.observables)


@program(static=1, derivative=False)
def _steeper(sites: int, terms: Terms, changes: Terms, bars: Derivatives) -> Derivatives:
    """The bars of the next derivative, with one more axis over the couplings."""
    size = spread(terms)
    rates = _STEEPNESS * sites * jax.vmap(spread, -1)(changes) / jnp.where(size > 0, size, 1)
    return jax.tree.map(lambda bar: bar[..., None] * rates, bars)


@program(derivative=False)
def _with_change(bars: Derivatives, slopes: Derivatives, shorter: Derivatives) -> Derivatives:
    """Where a coupling makes the rings exact by accident, only this change shows the error."""
    return jax.tree.map(lambda x, a, b: x + jnp.nan_to_num(abs(a - b)), bars, slopes, shorter)


@program()
def _with_sums(
    slopes: Derivatives, of_sums: Derivatives, every: PartialSums
) -> tuple[Derivatives, Derivatives]:
    """The derivatives of the limits, and their bars."""

    def checked(slope: Array, sums: Array, usable: Any = None) -> Array:
        sums = jnp.moveaxis(sums, 0, -1)
        noise = _round_off(jnp.nan_to_num(sums))
        return checked_slope(slope, *every.limit(sums, noise, usable, usable is not None))

    both = Derivatives(
        checked(slopes.energy, of_sums.energy),
        checked(slopes.gap, of_sums.gap, every.bands.orders),
        jax.tree.map(checked, slopes.observables, of_sums.observables),
    )
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def checked_slope(slope: Array, limit: Array, error: Array) -> Array:
    """(2, ...): the derivative of a limit and its bar, given the ``limit`` of the derivatives.

    One that strays from that by over half of its ``error`` has followed the rule of extrapolation
    more than the model, and gives way to it. The bar covers both.
    """
    apart = jnp.abs(slope - limit)
    bar = jax.lax.stop_gradient(error + apart)
    return jnp.stack([jnp.where(apart > error / 2, limit, slope), bar])


def _round_off(values: Array) -> Array:
    size = jnp.abs(jax.lax.stop_gradient(values)).max()
    return tolerances(size.dtype).input * jnp.where(size > 0, size, 1)
