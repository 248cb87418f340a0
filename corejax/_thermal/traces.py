"""ln Z of each graph, as a Taylor expansion in β, in couplings and in the observables' fields.

The expansion's variables are those of the `Operators`. Each one that may stand for β has that as
the first direction on its axis. Arrays have a last axis over the temperatures.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._kernel.multilinear import Taylor, collected, exponential, logarithm, product
from .sectors import Sector
from .spectra import BRA, KET, Levels, in_chunks

_LARGEST_EXPONENT = 200
"""A Boltzmann factor is negligible long before, and a subnormal one is slow to multiply."""


class Direction(NamedTuple):
    """Of a variable that may stand for β."""

    axis: int
    """Counted from the first of those that belong to the variables."""
    places: np.ndarray
    """Where each of its directions lies among those that shift levels, from 1; else 0."""


def inverse_temperature(beta: Any, directions: dict[int, Direction], axes: int) -> Taylor:
    def marks(own: Direction) -> Any:
        shape = [len(own.places) if i == own.axis else 1 for i in range(axes + 1)]
        return np.eye(len(own.places), 1, dtype=beta.dtype).reshape(shape)

    return {0: beta.reshape(*axes * [1], -1)} | {bit: marks(x) for bit, x in directions.items()}


def log_traces(
    sectors: Sequence[Sector],
    levels: list[Levels],
    fields: Taylor,
    beta: Any,
    directions: dict[int, Direction],
) -> tuple[Any, list[Taylor]]:
    """Each graph's lowest energy; and with energies counted from that, ln Z for each of `shifts`.

    The ``fields`` have a last axis over the densities, in place of that over the temperatures.
    """
    xp, axes = beta.__array_namespace__(), fields[0].ndim - 1
    members = np.concatenate([own.members for own in sectors]).astype(beta.dtype)
    counts = [len(own.members) for own in sectors]
    inside = np.repeat(np.eye(len(sectors), dtype=bool), counts, axis=1)
    zeeman = {key: xp.moveaxis(x @ members.T, -1, 0)[..., None] for key, x in fields.items()}
    lowest = xp.where(inside, zeeman[0].ravel(), np.inf).min(axis=1)
    zeeman[0] -= (lowest @ inside.astype(beta.dtype)).reshape(zeeman[0].shape)

    def of_couplings(tree: dict[int, Any]) -> dict[int, Any]:
        return {key: x for key, x in tree.items() if not key & (BRA | KET)}

    def of_members(zeeman: Taylor, own: dict[int, Direction]) -> tuple[Taylor, Taylor]:
        minus = {key: -x for key, x in inverse_temperature(beta, own, axes).items()}
        factors = exponential(product(minus, zeeman))
        return minus, {k: xp.tensordot(inside.astype(beta.dtype), x, 1) for k, x in factors.items()}

    # An operator on single sites has no field, and its variables do not stand for β.
    kinds = [directions, *(len(levels[0].shifts) - 1) * [of_couplings(directions)]]
    factors = [of_members(zeeman, directions)]
    factors += [of_members(of_couplings(zeeman), own) for own in kinds[1:2]] * len(kinds[1:])

    def of_graphs(levels: list[Levels]) -> tuple[Any, list[Taylor]]:
        energies = [own.energies + lowest[i] for i, own in enumerate(levels)]
        ground = xp.stack([x[:, 0] for x in energies]).min(axis=0)
        moments = []
        for own, (_, every) in zip(energies, levels, strict=True):
            above = own - ground[:, None]
            weights = xp.exp(xp.maximum(above[..., None] * -beta, -_LARGEST_EXPONENT))
            ones = {(0, 0): xp.ones_like(above)[:, *axes * [None]]}
            pairs = zip(every, kinds, strict=True)
            moments.append([_moments(ones | x, above, weights, kind) for x, kind in pairs])
        found = []
        for same, kind, (minus, factor) in zip(
            zip(*moments, strict=True), kinds, factors, strict=True
        ):
            stacked = {key: xp.stack([x[key] for x in same], axis=1) for key in same[0]}
            traces = product(_of_sectors(stacked, minus, kind), factor)
            found.append(logarithm({key: x.sum(axis=1) for key, x in traces.items()}))
        return ground, found

    widest = max(own.size for own in sectors)
    return in_chunks(of_graphs, levels, widest * beta.size, xp)


def _moments(
    shifts: dict[Any, Any], energies: Any, weights: Any, directions: dict[int, Direction]
) -> dict[Any, Any]:
    """(graphs, ..., powers, temperatures): Σ shift × energy^power × weight, over the levels."""
    xp, found = energies.__array_namespace__(), {}
    powers = xp.stack([energies**n for n in range(len(directions) + 1)], axis=1)
    for (n, key), shift in shifts.items():
        own = powers[:, *(shift.ndim - 2) * [None], : 1 + sum(not key & bit for bit in directions)]
        terms = shift[..., None, :] * own
        total = terms.reshape(len(terms), -1, terms.shape[-1]) @ weights
        found[n, key] = total.reshape(*terms.shape[:-1], -1)
    return found


def _of_sectors(moments: dict[Any, Any], minus: Taylor, directions: dict[int, Direction]) -> Taylor:
    """Σ_n (-β)ⁿ/n! Σ_i (Dⁿ)_ii exp(-β E_i), for each graph and sector. ``minus`` is -β."""
    terms: list[list[Any]] = [[] for _ in range(1 + max(n for n, _ in moments))]
    for (n, key), own in moments.items():
        xp = own.__array_namespace__()
        for axis, places in {x.axis: x.places for b, x in directions.items() if b & key}.items():
            padding = [(int(i == 2 + axis), 0) for i in range(own.ndim)]
            own = xp.take(xp.pad(own, padding), places, axis=2 + axis)
        free = [bit for bit in directions if not bit & key]
        for power in range(len(free) + 1):
            for bits in itertools.combinations(free, power):
                signs = math.prod(minus[bit] for bit in bits)
                terms[n].append((key + sum(bits), own[..., power, :] * signs))
    total = Taylor()
    for n in reversed(range(len(terms))):
        higher = product({key: x / (n + 1) for key, x in minus.items()}, total)
        total = collected([*terms[n], *higher.items()])
    return total
