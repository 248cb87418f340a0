"""One point of a scan with a scheme of `solve`: its derivatives, and their error bars.

An extrapolation is not linear, so the derivative of a limit is not the limit of the derivatives.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._expansion.limits import limit_of
from .._flow.jets import Jet, along_jet
from .._operators.hamiltonian import Hamiltonian
from .._rings.scheme import Rings, unit_of
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._solve.solve import Method, solution_of
from .results import Derivatives, SolutionScan, on_grid

_OF_CHANGE = 2
"""With rings, a derivative's bar is so many times what the two longest rings have changed it."""


def solved_point(scheme: Method, single: bool, _: None, jet: Jet) -> SolutionScan:
    def numbers(h: Hamiltonian) -> tuple[tuple[Derivatives, Any], Any]:
        result = solution_of(h, scheme)
        if isinstance(scheme, Rings):
            rival = _of_shorter_rings(h, scheme) if len(jet) > 1 else None
        else:
            rival = _numbers(result._sums)
        return (_numbers(result), rival), result

    result, found = along_jet(numbers, jet)
    if isinstance(scheme, Rings):
        pairs = [(slopes, _with_change(slopes, shorter)) for slopes, shorter in found]
    else:
        pairs = [_with_sums(slopes, sums, result._sums.bands.orders) for slopes, sums in found]
    return on_grid(SolutionScan, result, single, *([x[i] for x in pairs] for i in range(2)))


def _numbers(own: Any) -> Derivatives:
    return Derivatives(own.energy, own.gap, own.observables)


def _of_shorter_rings(h: Hamiltonian, scheme: Rings) -> Derivatives | None:
    unit = unit_of(h, scheme.step)
    if (cells := scheme.sites // unit.sites - 2) < unit.fewest:
        return None
    return _numbers(solution_of(h, dataclasses.replace(scheme, sites=cells * unit.sites)))


@program(derivative=False)
def _with_change(slopes: Derivatives, shorter: Derivatives | None) -> Derivatives:
    if shorter is None:
        return jax.tree.map(lambda x: jnp.nan * x, slopes)
    return jax.tree.map(lambda a, b: _OF_CHANGE * jnp.abs(a - b) + _round_off(a), slopes, shorter)


@program()
def _with_sums(
    slopes: Derivatives, of_sums: Derivatives, band_orders: Array
) -> tuple[Derivatives, Derivatives]:
    """The derivatives of the limits, and their bars.

    One that strays from the limit of the derivatives by over half of that one's bar has followed
    the rule of extrapolation more than the model, and gives way to it. The bars cover both.
    """

    def checked(slope: Array, sums: Array, usable: Any = None) -> Array:
        sums = jnp.moveaxis(sums, 0, -1)
        noise = _round_off(jnp.nan_to_num(sums))
        limit, error = limit_of(sums, noise, usable, ragged=usable is not None)
        apart = jnp.abs(slope - limit)
        bar = jax.lax.stop_gradient(error + apart)
        return jnp.stack([jnp.where(apart > error / 2, limit, slope), bar])

    both = Derivatives(
        checked(slopes.energy, of_sums.energy),
        checked(slopes.gap, of_sums.gap, band_orders),
        jax.tree.map(checked, slopes.observables, of_sums.observables),
    )
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def _round_off(values: Array) -> Array:
    size = jnp.abs(jax.lax.stop_gradient(values)).max()
    return tolerances(size.dtype).input * jnp.where(size > 0, size, 1)
