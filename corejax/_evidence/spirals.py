"""The best product state that winds with one wavevector, of any pitch.

The state at r is Σ exp(i n q·r) vₙ, with orthogonal vₙ. Two of those give every spiral and cone of
spins 1/2, and three those of spins 1 or of pairs of spins 1/2. The energy is the mean over a common
phase, so it bounds the true one from above at any q.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._lattices.points import Shape
from .._runtime.programs import program
from .product_states import product_energy, stacks_of
from .tori import Model

_HARMONICS, _STARTS, _STEPS = 3, 8, 80
_MOST_ENTRIES = 10**5
"""Of all terms together. With more, the search would take longer than a second."""


def best_spiral(model: Model) -> tuple[float, np.ndarray]:
    """Its energy for a cell, and its phase from cell to cell along each axis; NaN if not sought."""
    from scipy.optimize import minimize

    d, axes, terms = len(model.parity), len(model.vectors), model.terms
    if model.basis > 1 or sum(term.size for term in terms) > _MOST_ENTRIES:
        return np.nan, np.full(axes, np.nan)
    means = [np.trace(term).real / len(term) for term in terms]
    terms = tuple(x - mean * np.eye(len(x)) for x, mean in zip(terms, means, strict=True))
    # The couplings between sites decide the pitch.
    scale = max((np.abs(term).max() for term in terms[1:]), default=0) or 1
    terms, rng = tuple(term / scale for term in terms), np.random.default_rng(0)

    def energy(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = _energy_and_slopes(model.shapes, terms, model.parity, x)
        return float(value), np.asarray(slopes, float)

    size = axes + 2 * d * min(d, _HARMONICS)
    found = (
        minimize(energy, start, jac=True, options={"maxiter": _STEPS, "gtol": 1e-7})
        for start in rng.uniform(-np.pi, np.pi, (_STARTS, size))
    )
    best = min(found, key=lambda own: own.fun)
    return sum(means) + scale * best.fun, np.angle(np.exp(1j * best.x[:axes]))


@program(static=1, derivative=False)
def _energy_and_slopes(shapes: tuple[Shape, ...], terms: Any, parity: Any, x: Any) -> Any:
    d, axes = len(terms[0]), len(shapes[0][0]) - 1
    harmonics, stacks = min(d, _HARMONICS), stacks_of(shapes, terms, parity)
    # The energy is a trigonometric polynomial of the common phase, so these many give its mean.
    count = len(shapes[-1]) * (harmonics - 1) + 1
    points = sorted({point for shape in shapes for point in shape})
    copies = [
        len(points) * np.arange(count)[:, None, None] + [list(map(points.index, s)) for s in same]
        for _, same in itertools.groupby(shapes, len)
    ]

    def energy(x: Array) -> Array:
        parts, vectors = x[axes:].reshape(2, harmonics, d), list[Array]()
        for vector in parts[0] + 1j * parts[1]:
            vectors.append(vector - sum(v * jnp.vdot(v, vector) / jnp.vdot(v, v) for v in vectors))
        amplitudes = jnp.stack(vectors)
        amplitudes /= jnp.sqrt(jnp.vdot(amplitudes, amplitudes).real)
        phases = 2 * np.pi * np.arange(count)[:, None] / count + np.array(points)[:, :-1] @ x[:axes]
        states = jnp.exp(1j * phases.reshape(-1, 1) * np.arange(harmonics)) @ amplitudes
        return product_energy(stacks, copies, np.full(count, 1 / count), states)

    return jax.value_and_grad(energy)(x)
