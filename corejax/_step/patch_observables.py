"""A step's observables against the original's, between the low levels of its check."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._exact.host_lanczos import Unconverged
from .._exact.product_states import SomeStates
from .._lattices.points import Point
from .._operators.hamiltonian import Hamiltonian, geometry_of, waves_of
from .patch_levels import Comparison, OnPatch, Totals

_MOST = 6
"""States, unless the lowest two levels have more. A singlet, a triplet and two more fit."""


class Side(NamedTuple):
    """One of the two models."""

    levels: OnPatch
    h: Hamiltonian
    """With the observables as the step's clusters have them."""
    points: Sequence[Point]


class Observed(NamedTuple):
    """Of one observable, summed over the patch."""

    miss: float
    """By how much its values differ in the two models."""
    swing: float
    """By how much a mixture of the low levels can change it."""


def compared_observables(
    exact: Side, effective: Side, found: Comparison, tie: float
) -> dict[str, Observed]:
    """Levels within the ``tie`` are degenerate, and count together."""
    if not exact.h.observables:
        return {}
    ends = 1 + np.flatnonzero(np.diff(found.exact, append=np.inf) > tie)
    ends = ends[ends <= max(_MOST, *ends[:2])]
    try:
        true, rough = (_matrices(own, found.sectors[: ends[-1]]) for own in (exact, effective))
    except (Unconverged, MemoryError):
        return {}
    return {name: _observed(true[name], rough[name], ends[:2]) for name in rough}


def _observed(true: np.ndarray, rough: np.ndarray, ends: np.ndarray) -> Observed:
    """Within the lowest level, and between that and the next, where an order parameter shows.

    Within the next it does not count, as close excited levels mix otherwise in the two models.
    Singular values do not depend on the phases of the states.
    """
    first, second = slice(ends[0]), slice(ends[0], ends[-1])
    parts = (first, first), (first, second), (second, first)
    changes = (np.linalg.svdvals(true[part]) - np.linalg.svdvals(rough[part]) for part in parts)
    miss = max(np.abs(change).max(initial=0) for change in changes)
    return Observed(float(miss), float(np.linalg.norm(true - true[0, 0] * np.eye(len(true)), 2)))


def _matrices(side: Side, sectors: Sequence[Totals]) -> dict[str, np.ndarray]:
    """Of each observable, between the lowest states of those sectors."""
    found, waves = side.levels.states_of(sectors), waves_of(side.h)
    codes = np.unique(np.concatenate([own.codes() for own, _ in found]))
    basis = SomeStates(len(side.points), found[0][0].odd, codes)
    states = np.zeros((len(found), len(codes)), np.result_type(*(x for _, x in found)))
    for state, (own, amplitudes) in zip(states, found, strict=True):
        state[basis.numbers(own.codes())] = amplitudes

    matrices = {name: np.zeros((len(states), len(states)), complex) for name in side.h.observables}
    for name, terms in side.h.observables.items():
        patch = geometry_of(side.h).patch(side.points, len(terms))
        for term, where in zip(map(np.asarray, terms), patch.placements, strict=True):
            for place in where if term.any() else ():
                images = np.array([basis.applied(term, place, state) for state in states])
                phase = waves[name].at(patch.cells[place[0]]) if name in waves else 1
                matrices[name] += phase * (states.conj() @ images.T)
    return matrices
