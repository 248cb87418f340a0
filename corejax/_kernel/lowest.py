"""The lowest level of a large Hermitian operator, by Lanczos with four vectors.

No basis is stored. If the eigenvector is wanted, a second pass makes the same basis again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.precision import tolerances

_MOST_STEPS = 4096
_SHIFTS = 31
"""Tried at once in each round of the bisection, which so gains five bits."""
_ROWS = 64
"""In a loop of fixed length. After each turn of any other, a GPU has to wait for the host."""


class Lowest(NamedTuple):
    energy: Array
    """Infinite if it was ruled out."""
    converged: Array
    state: Array
    """Zero unless it was wanted, and lies below the ceiling."""


class _Walk(NamedTuple):
    steps: Array
    vector: Array
    previous: Array
    state: Array
    alphas: Array
    betas: Array
    """``betas[k]`` links vector k to the one before."""
    growth: Array
    """(2,): the last two Lanczos polynomials at the ceiling, while no Ritz value lies below it."""


def lowest_level(
    apply: Callable[[Array], Array],
    start: Array,
    bound: Array,
    ceiling: Array,
    reach: Callable[[Array], Array],
    wanted: Array,
) -> Lowest:
    """The lowest level that ``start`` overlaps with. No eigenvalue exceeds ``bound`` in size.

    The search ends early once that level is proved to lie above ``ceiling``. For this, ``reach``
    says of a unit vector at most how many times as much of the level it has as the unit start.
    """
    real = start.real.dtype
    allowed = 2 * tolerances(real).degeneracy * bound
    blank, zero = jnp.zeros(_MOST_STEPS + 1, real), jnp.zeros_like(start)
    norm = _norm(start)
    first = _Walk(jnp.int32(0), start / norm, zero, zero, blank, blank, jnp.arange(2, dtype=real))

    def ruled_out(s: _Walk) -> Array:
        # The vector is a polynomial of H on the start, which is this large below the ceiling.
        return s.growth[1] > reach(s.vector)

    def advance(weights: Array, s: _Walk) -> _Walk:
        previous_beta = s.betas[s.steps]
        image = lax.optimization_barrier(apply(s.vector) - previous_beta * s.previous)
        alpha = jnp.vdot(s.vector, image).real
        image -= alpha * s.vector
        beta = _norm(image)
        grown = ((alpha - ceiling) * s.growth[1] - previous_beta * s.growth[0]) / beta
        return _Walk(
            s.steps + 1,
            image / jnp.where(beta > 0, beta, 1),
            s.vector,
            s.state + weights[s.steps] * s.vector,
            s.alphas.at[s.steps].set(alpha),
            s.betas.at[s.steps + 1].set(beta),
            jnp.stack([s.growth[1], jnp.where(grown > 0, grown, jnp.nan)]),
        )

    def one_pass(carry: Any) -> Any:
        number, (_, _, weights, _) = carry

        def stretch(inner: Any) -> Any:
            """A twelfth more steps, and a look at the result."""
            begun = inner[0].steps
            end = jnp.minimum(begun + 2 + begun // 12, _MOST_STEPS)

            def goes_on(s: _Walk) -> Array:
                return (s.steps == begun) | ((s.steps < end) & (s.betas[s.steps] > allowed))

            s = lax.while_loop(goes_on, lambda s: advance(weights, s), inner[0])
            energy, vector = _lowest_pair(s, bound)
            return s, energy, vector, jnp.abs(s.betas[s.steps] * vector[s.steps - 1])

        def unfinished(inner: Any) -> Array:
            s, _, _, residual = inner
            return (residual > allowed) & (s.steps < _MOST_STEPS) & ~ruled_out(s) & (norm > 0)

        return number + 1, lax.while_loop(unfinished, stretch, (first, *unknown, blank, *unknown))

    def needs_a_pass(carry: Any) -> Array:
        number, (_, energy, _, _) = carry
        return (number == 0) | ((number == 1) & wanted & (energy < ceiling))

    # Round-off grows in the recursion, so both passes must run the very same code.
    unknown = [jnp.full((), jnp.inf, real)]
    carry: Any = jnp.int32(0), (first, *unknown, blank, *unknown)
    passes, (s, energy, _, residual) = lax.while_loop(needs_a_pass, one_pass, carry)
    length, absent = _norm(s.state), ruled_out(s) | (norm == 0)
    repeated = (passes == 1) | (jnp.abs(length - 1) <= tolerances(real).resolution ** 0.5)
    return Lowest(
        jnp.where(absent, jnp.inf, energy),
        absent | ((residual <= allowed) & repeated),
        s.state / jnp.where(length > 0, length, 1),
    )


def _lowest_pair(s: _Walk, bound: Array) -> tuple[Array, Array]:
    """Of the tridiagonal matrix: bisection on its being positive, then inverse iteration."""
    real = bound.dtype
    fractions = np.linspace(0, 1, _SHIFTS + 2).astype(real)

    def narrow(_: Any, ends: Array) -> Array:
        shifts = ends[0] + (ends[1] - ends[0]) * fractions

        def row(pivots: Array, k: Array) -> tuple[Array, None]:
            following = s.alphas[k] - shifts - s.betas[k] ** 2 / pivots
            return jnp.where((pivots > 0) & (k < s.steps), following, pivots), None

        def rows(turn: Array, pivots: Array) -> Array:
            return lax.scan(row, pivots, turn * _ROWS + np.arange(_ROWS, dtype=np.int32))[0]

        pivots = lax.fori_loop(0, -(-s.steps // _ROWS), rows, jnp.ones_like(shifts))
        below = jnp.sum(pivots[1:-1] > 0)
        return lax.dynamic_slice(shifts, [below], [2])

    rounds = jnp.finfo(real).nmant // 5 + 1
    ends = lax.fori_loop(0, rounds, narrow, bound * np.array([-1.5, 1.5], real))
    used = jnp.arange(len(s.alphas)) < s.steps
    diagonal = jnp.where(used, s.alphas - ends[0] + 8 * jnp.finfo(real).eps * bound, 1)
    betas = jnp.where(used, s.betas, 0)

    def iterate(_: Any, vector: Array) -> Array:
        vector = lax.linalg.tridiagonal_solve(betas, diagonal, jnp.roll(betas, -1), vector)
        return vector / jnp.linalg.norm(vector)

    return ends.mean(), lax.fori_loop(0, 3, iterate, jnp.eye(len(used), 1, dtype=real))[:, 0]


def _norm(vector: Array) -> Array:
    return jnp.sqrt(jnp.vdot(vector, vector).real)
