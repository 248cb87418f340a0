"""The contractor at a finite time: the paper's first equation without its limit.

The dressed states are the polar factor of T K, for kept states K. Triangulating K first gives
each column of T K one scale, which is carried as a logarithm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._runtime.batching import only_if
from .._runtime.checks import hermitian_part
from .._runtime.precision import tolerances
from .derivatives import follow, lowest_levels, orient
from .eigensolver import solve_dense
from .polar import graded_polar
from .triangulation import triangulate

_ORDER = 4
"""Of the series within a group of close levels; so derivatives hold up to this order."""


class Evolved(NamedTuple):
    states: Array
    """(N, m): what each kept state becomes."""
    overlap: Array
    """The smallest overlap of a triangulated state with what it becomes."""
    resolved: Array
    """False if round-off in the contractor has swamped a state that is needed."""


class _Function(NamedTuple):
    """A falling function f of the eigenvalues of a matrix."""

    logarithm: Callable[[Array], Array]
    ratio: Callable[[Array, int], Array]
    """The k-th Taylor coefficient of f over the one before."""


class _Applied(NamedTuple):
    """f(matrix) = vectors @ diag(exp(logarithms)) @ series(vectors†)."""

    vectors: Array
    logarithms: Array
    series: Callable[[Array], Array]
    groups: Array
    centres: Array


def evolve(h: Array, kept: Array, time: Array, active: Array) -> Evolved:
    """With the exact contractor, exp(-time h). Unless ``active``, nothing is solved."""
    return _dressed(_exponential(h, time, active), kept)[0]


def evolve_in_slices(
    inner: Array, outer: Array, kept: Array, time: Array, slices: Array, active: Array
) -> Evolved:
    """With the paper's T_n: n slices, each ``outer`` between two halves of ``inner``."""
    half, middle = (
        _matrix(_exponential(h, share * time / slices, active))
        for h, share in ((inner, 0.5), (outer, 1))
    )
    transfer = hermitian_part(half @ middle @ half)
    transfer /= lax.stop_gradient(jnp.abs(transfer).max())
    tiny = jnp.finfo(time.dtype).eps
    power = _Function(
        lambda e: slices * jnp.log(jnp.maximum(-e, tiny)),
        lambda e, k: (k - 1 - slices) / (k * jnp.maximum(-e, tiny)),
    )
    applied = _applied(power, -transfer, active)
    result, highest = _dressed(applied, kept)
    return result._replace(resolved=highest < tiny**0.6 * applied.centres[0])


def _exponential(h: Array, time: Array, active: Array) -> _Applied:
    # Beyond this, the series would fail on levels that round-off alone has split.
    size = lax.stop_gradient(jnp.abs(h).sum(axis=0).max())
    time = jnp.minimum(time, 1e-2 / (tolerances(h.dtype).degeneracy * size))
    return _applied(_Function(lambda e: -time * (e - e[0]), lambda e, k: -time / k), h, active)


def _applied(f: _Function, matrix: Array, active: Array) -> _Applied:
    """Close levels are followed together, and f is a series in the matrix among them."""
    tolerance = tolerances(matrix.dtype)
    spectrum = only_if(active, solve_dense, matrix)
    energies = spectrum.energies
    step = jnp.diff(energies) / jnp.abs(energies).max()
    fall = -jnp.diff(lax.stop_gradient(f.logarithm(energies)))
    split = (step > tolerance.degeneracy) & ((step > tolerance.resolution) | (fall > 1e-5))
    split = jnp.append(True, split)
    groups = jnp.cumsum(split, dtype=jnp.int32) - 1
    centres = lax.cummax(jnp.where(split, energies, -jnp.inf))

    vectors = follow(jnp.matmul, matrix, lowest_levels(spectrum, groups, len(matrix)))
    within = jnp.where(groups[:, None] == groups, vectors.conj().T @ matrix @ vectors, 0)
    within -= jnp.diag(centres)

    def series(x: Array) -> Array:
        term = x
        for k in range(1, _ORDER + 1):
            term = jnp.reshape(f.ratio(centres, k), (-1, 1)) * (within @ term)
            x += term
        return x

    return _Applied(vectors, f.logarithm(centres), series, groups, centres)


def _matrix(f: _Applied) -> Array:
    return (f.vectors * jnp.exp(f.logarithms)) @ f.series(f.vectors.conj().T)


def _dressed(f: _Applied, kept: Array) -> tuple[Evolved, Array]:
    """The result, and the highest eigenvalue that a kept state contracts onto."""
    amplitudes = f.vectors.conj().T @ kept
    noise = float(jnp.finfo(kept.dtype).eps) ** 0.5
    found = triangulate(f.groups, lax.stop_gradient(amplitudes), noise)
    triangulated = orient(amplitudes.conj().T @ found.mixing, found.triangulated, found.levels)
    stairs = amplitudes @ triangulated

    own = jnp.argmax(f.groups[:, None] == found.levels, axis=0)
    scales = lax.stop_gradient(f.logarithms[own])
    growth = f.logarithms[:, None] - scales
    # Below its own level a column holds round-off alone, which must not grow to matter.
    weights = jnp.exp(jnp.where(growth > -0.5 * jnp.log(noise), -jnp.inf, growth))
    polar = graded_polar(weights * f.series(stairs), scales)
    overlaps = lax.stop_gradient(jnp.abs(jnp.sum(stairs.conj() * polar, axis=0)))
    states = f.vectors @ (polar @ triangulated.conj().T)
    return Evolved(states, overlaps.min(), jnp.asarray(True)), f.centres[own].max()
