"""One point of a scan with temperatures: its derivatives, and their error bars."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._expansion.scheme import Expansion
from .._flow.jets import Jet, along_jet
from .._operators.hamiltonian import Hamiltonian
from .._runtime.programs import program
from .._thermal.result import Curves, curves_of, limit_of
from .._thermal.solve import thermal_of
from .results import ThermalScan, on_grid
from .solved_points import checked_slope


def thermal_point(scheme: Expansion, single: bool, temperatures: Array, jet: Jet) -> ThermalScan:
    def numbers(h: Hamiltonian) -> tuple[Any, Any]:
        result = thermal_of(h, scheme, temperatures)
        return (curves_of(result), result._sums.curves), result

    result, found = along_jet(numbers, jet)
    pairs = [_with_sums(slopes, sums, result._sums.unseen) for slopes, sums in found]
    return on_grid(ThermalScan, result, single, *([x[i] for x in pairs] for i in range(2)))


@program()
def _with_sums(slopes: Curves, of_sums: Curves, unseen: Array) -> tuple[Curves, Curves]:
    sums = jnp.moveaxis(jnp.stack(jax.tree.leaves(of_sums), axis=-1), unseen.ndim, -1)
    leaves, tree = jax.tree.flatten(slopes)
    both = checked_slope(jnp.stack(leaves, axis=-1), *limit_of(sums, unseen))
    values, bars = (jax.tree.unflatten(tree, list(jnp.moveaxis(x, -1, 0))) for x in both)
    return values, bars
