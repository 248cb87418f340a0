"""The energy of the filled levels, and its mean over the momenta of a chain."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import follow, lowest_levels
from .._kernel.eigensolver import solve_dense
from .._runtime.precision import full_precision, tolerances
from .._runtime.rules import with_rule

_NODES = 17
_HALVINGS = 30
"""A slope jumps at a Fermi momentum, so its error falls only as the width of the panel there."""
_REFINED = 16
"""Panels, at the least."""


@with_rule()
def sea_energy(matrix: Array) -> Array:
    """The sum of its negative eigenvalues. For a derivative, a zero mode is half full."""
    return jnp.minimum(jnp.linalg.eigvalsh(matrix), 0).sum()


@sea_energy.defjvp
@full_precision
def _sea_energy_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (matrix,), spectrum = primals, solve_dense(lax.stop_gradient(primals[0]))
    levels = spectrum.energies
    zero = jnp.abs(levels) <= tolerances(levels.dtype).degeneracy * jnp.abs(levels).max()
    signs = jnp.where(zero, 0, jnp.sign(levels))
    modes = follow(jnp.matmul, matrix, lowest_levels(spectrum, signs.astype(int), len(matrix)))
    return sea_energy(matrix), jnp.vdot(modes * (1 - signs) / 2 @ modes.conj().T, tangents[0]).real


def mean_over_zone(
    function: Callable[[Array], Array], harmonics: int, real: np.dtype
) -> tuple[Array, Array]:
    """The mean from -π to π, on panels that are halved where it has kinks; and where those are."""
    (nodes, fine), coarse = _clenshaw_curtis(_NODES), _clenshaw_curtis(_NODES // 2 + 1)[1]
    nodes, fine, coarse = (x.astype(real) for x in (nodes, fine, coarse))
    refined, panels = max(_REFINED, harmonics // 2), 2 * _REFINED + 2 * harmonics

    def halved(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        """The halves of the worst panels, and what the others add."""
        starts, width = carry
        values = function((starts[:, None] + width * nodes).ravel()).reshape(len(starts), -1)
        errors = lax.stop_gradient(jnp.abs(values @ fine - values[:, ::2] @ coarse))
        worst, good = jnp.split(jnp.argsort(-errors), [refined])
        halves = jnp.append(starts[worst], starts[worst] + width / 2)
        return (halves, width / 2), width * jnp.sum(values[good] @ fine)

    starts = jnp.linspace(-np.pi, np.pi, panels, endpoint=False, dtype=real)
    carry, first = halved((starts, jnp.asarray(2 * np.pi / panels, real)), None)
    (starts, width), later = lax.scan(halved, carry, length=_HALVINGS)
    return (first + later.sum() + width * function(starts).sum()) / (2 * np.pi), starts


def _clenshaw_curtis(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]. They include the ends, so no kink hides beside one."""
    angles, degrees = np.linspace(0, np.pi, count), np.arange(count)
    means = np.where(degrees % 2, 0, 1 / (1 - (degrees - degrees % 2) ** 2))
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(degrees, angles)), means)
