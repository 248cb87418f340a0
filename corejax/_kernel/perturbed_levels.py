"""Bloch's perturbation theory for all levels of a matrix at once. NumPy's arrays or JAX's.

The wave operator Ω makes H + V block diagonal: (H + V) Ω = Ω (H + D), where D acts within the
degenerate levels. So Tr exp(-β(H + V)) = Σ_i exp(-β E_i) Σ_n (-β)ⁿ/n! (Dⁿ)_ii, at every β, and
nothing is divided by a splitting inside a level. At second order this is Van Vleck's formula.
"""

import operator
from typing import Any

from .multilinear import Taylor, coefficient, subsets

Shifts = dict[tuple[int, int], Any]
"""The diagonal of Dⁿ, by n and by the key of its coefficient."""


def shifts_of(energies: Any, perturbation: Taylor, tie: Any) -> Shifts:
    """The ``perturbation`` is in the eigenbasis. ``energies`` within ``tie`` are one level."""
    xp, keys = energies.__array_namespace__(), subsets(perturbation)
    levels = xp.cumsum(xp.diff(energies, prepend=energies[..., :1]) > tie, axis=-1)
    together = levels[..., :, None] == levels[..., None, :]
    distances = xp.where(together, 1, energies[..., None, :] - energies[..., :, None])
    resolvent = ~together / distances

    omega, powers, found = Taylor(), [Taylor() for _ in keys], Shifts()
    for key in keys:
        # Nothing builds on the last coefficient, so its diagonal is enough.
        is_last = key == keys[-1]
        times = _diagonal_of_product if is_last else operator.matmul
        image = coefficient(perturbation, omega, key, times)
        if key in perturbation:
            own = _diagonal(perturbation[key]) if is_last else perturbation[key]
            image = own if image is None else own + image
        if image is None:
            continue
        higher = [coefficient(power, powers[0], key, times) for power in powers[:-1]]
        if not is_last:
            back = coefficient(omega, powers[0], key, times)
            omega[key] = resolvent * (image if back is None else image - back)
        for n, term in enumerate([image if is_last else together * image, *higher]):
            if term is not None:
                powers[n][key], found[n + 1, key] = term, term if is_last else _diagonal(term)
    return found


def _diagonal(matrix: Any) -> Any:
    return matrix.diagonal(0, -2, -1).copy()


def _diagonal_of_product(a: Any, b: Any) -> Any:
    return a.__array_namespace__().einsum("...ij,...ji->...i", a, b)
