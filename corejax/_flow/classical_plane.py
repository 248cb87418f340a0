"""Ground states and gap of a classical two-dimensional lattice.

No general method exists. The candidates repeat every two cells, and the best is accepted only if
it meets a lower bound: the least energy of a window in which each term counts once in all.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.lattice import Geometry, cell_points
from .._lattices.patch import Patch
from .._lattices.points import moved
from .._operators.terms import Terms, digits
from .._operators.waves import Wave

_PERIOD = 2
_MOST_CONFIGURATIONS = 20_000


class Plane(NamedTuple):
    energies: Array
    """Per cell, of each periodic configuration."""
    ground: Array
    """Which of them are ground states."""
    proven: Array
    """Whether no other configuration can be lower."""
    unique: Array
    gap: Array
    """The cheapest change of one site or two neighbours in the first ground state."""


def is_solvable(geometry: Geometry, d: int, count: int) -> bool:
    return (
        d ** (_window(geometry, count) ** 2 * len(geometry.lattice.basis)) <= _MOST_CONFIGURATIONS
    )


def solve_plane(geometry: Geometry, diagonals: Terms, tolerance: float) -> Plane:
    """Solve the lattice whose terms have these diagonals; closer than ``tolerance`` is equal."""
    d, count, width = len(diagonals[0]), len(diagonals), _window(geometry, len(diagonals))
    energies = periodic_means(geometry, diagonals)
    window = geometry.box((width, width), count)
    shares = [1 / len(where) for where in window.placements]
    bounds = _summed(window, diagonals, digits(d, window.sites), shares)

    cells = itertools.product(range(-width, width + _PERIOD), repeat=2)
    points = cell_points(geometry.lattice, cells)
    period = cell_points(geometry.lattice, itertools.product(range(_PERIOD), repeat=2))
    repeated = [period.index((x % _PERIOD, y % _PERIOD, site)) for x, y, site in points]
    old = jnp.asarray(digits(d, len(period)))[jnp.argmin(energies), np.array(repeated)]
    changes = []
    for shape, start in itertools.product(geometry.shapes(2), np.ndindex(_PERIOD, _PERIOD)):
        for shifts in itertools.product(range(1, d), repeat=len(shape)):
            changes.append(np.zeros(len(points), np.int32))
            changes[-1][[points.index(moved(point, start)) for point in shape]] = shifts
    states = (old + np.array([0 * changes[0], *changes])) % d
    totals = _summed(geometry.patch(points, count), diagonals, states, count * [1])
    return Plane(
        energies=energies,
        ground=energies <= energies.min() + tolerance,
        proven=energies.min() <= bounds.min() + tolerance,
        unique=jnp.sum(bounds <= bounds.min() + tolerance / window.sites) == 1,
        gap=(totals[1:] - totals[0]).min(),
    )


def periodic_means(geometry: Geometry, diagonals: Terms, wave: Wave | None = None) -> Array:
    """An operator per cell in each periodic configuration; its modulus if it is modulated."""
    torus = geometry.box((_PERIOD, _PERIOD), len(diagonals), periodic=True)
    states = digits(len(diagonals[0]), torus.sites)
    if wave is None:
        return _summed(torus, diagonals, states, len(diagonals) * [1 / _PERIOD**2]).real
    starts = (np.array(torus.cells)[[copy[0] for copy in where]] for where in torus.placements)
    total = _summed(torus, diagonals, states, [wave.phase(cells, diagonals[0]) for cells in starts])
    # Unless the wave fits the period, it averages to zero.
    fits = jnp.all(wave.along(_PERIOD * np.eye(2)) == 0)
    return jnp.where(fits, jnp.abs(total) / _PERIOD**2, 0)


def _window(geometry: Geometry, count: int) -> int:
    """The side of the smallest square of cells that holds every shape."""
    return max(_PERIOD, *(1 + int(np.ptp(s, axis=0)[:-1].max()) for s in geometry.first(count)))


def _summed(patch: Patch, diagonals: Terms, states: Array | np.ndarray, weights: list) -> Array:
    total = jnp.zeros(len(states), diagonals[0].dtype)
    for diagonal, where, weight in zip(diagonals, patch.placements, weights, strict=True):
        strides = len(diagonals[0]) ** np.arange(len(where[0]), dtype=np.int32)[::-1]
        total += jnp.sum(
            weight * diagonal[(states[:, np.array(where)] * strides).sum(axis=-1)], axis=1
        )
    return total
