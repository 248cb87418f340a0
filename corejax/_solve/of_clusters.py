"""A series and exact clusters, as large as a budget allows. Each checks the other, or boxes."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._connected.known import KnownBlocks, known_blocks
from .._connected.solve import on_clusters
from .._connected.sums import work_of
from .._expansion.scheme import Expansion, Series
from .._expansion.solution import NoGap, Solution, with_bars
from .._lattices.units import shares_corners
from .._operators.hamiltonian import Hamiltonian, flux_of, geometry_of, sites_in_cell
from .._operators.terms import Terms
from .._runtime.phase import Phase
from .._runtime.progress import doing
from .checks import within_bounds
from .goal import Budget, Goal, in_words

_SHARE = 0.4
"""Of the budget, for each of the two. The rest is for the tori, and for boxes if both fail."""
_COMPILING, _A_SET = 8, 4e-5
"""Seconds for the programs, and to list and sort a connected set."""
_MOST_BLOCKS = 11
"""A precaution: the weights of the sum grow with the clusters, and its round-off with them."""
_HIGHEST_ORDER = 12
"""It ends the search where higher orders need no larger clusters. No higher one has been tried."""
_GAPS = 0.15, 2
"""The shares of the blocks' gap between which first order must leave it, or it is no perturbation.
At a transition it leaves a fifth to a half."""
_SQUARE_SHAPES = 3
"""A site and its two bonds."""
_LOOSE = 1e-3
"""From this share of the couplings on, the smallest clusters may meet a tolerance."""
_CLEARLY = 2
"""A series is preferred if its gap's bar is so many times narrower. A few small terms can make it
look surer than it is."""


Account = tuple[Solution, list[str]]


def of_clusters(
    h: Hamiltonian, probes: dict[str, Terms], goal: Goal, budget: Budget
) -> Account | None:
    """None unless boxes would reach few orders, and these find a gap."""
    if _is_plain_plane(h) or (blocks := _blocks(h)) is None:
        return None
    is_weak, corners = _is_weak(blocks), shares_corners(blocks.shapes)
    if corners and blocks.first_order_gap < _GAPS[1]:
        # A unit holds its own frustration exactly, so its couplings need not be weak.
        kind, sizes = "units", range(3 * corners - 2, _MOST_BLOCKS + 1, corners - 1)
    elif is_weak:
        kind, sizes = "connected", range(4, _MOST_BLOCKS + 1)
    else:
        return None
    exact = (Expansion(blocks.each * n, clusters=kind) for n in sizes)

    found, before = list[Solution](), budget.spent
    for schemes in (_series(), exact) if is_weak else (exact, _series()):
        # Small clusters come first where they may be enough, or may show that there is no gap.
        small_first = goal.energy >= _LOOSE * goal.size or not (is_weak or found)
        if not (costs := list(_costs(h, schemes, _SHARE * budget.whole))):
            continue
        for scheme, seconds in dict(costs[:small_first] + costs[-1:]).items():
            budget.spend(seconds)
            if not _has_a_gap(own := _solved(h, scheme, probes)) or goal.missed_by(own) <= 1:
                break
        found.append(own)
        # Other clusters would start from the same state, so the time is better left to boxes.
        if not own.ok or own._no_gap == NoGap.OTHER_LEVEL or not (is_weak or _has_a_gap(own)):
            break
    if not (sound := list(filter(_has_a_gap, found))):
        # A mere try must not put the smallest boxes out of reach.
        budget.spent = budget.spent if is_weak else before
        return None
    result, *others = sorted(
        sound, key=lambda own: own.gap_error * (_CLEARLY if isinstance(own.scheme, Series) else 1)
    )
    if not others:
        return result, [in_words(result), "no second sum could check it"]
    checked, note = _held_against(result, others[0])
    return checked, [in_words(result), note]


def checked_by_series(h: Hamiltonian, boxes: Solution, goal: Goal, budget: Budget) -> Account:
    """Boxes break the symmetry of a plane with more bonds than the square lattice has."""
    is_needed = boxes.phase == Phase.DISORDERED and goal.missed_by(boxes) > 1
    blocks = _blocks(h) if is_needed and _is_plain_plane(h) else None
    if blocks is None or not _is_weak(blocks) or len(blocks.shapes) <= _SQUARE_SHAPES:
        return boxes, []
    costs = list(_costs(h, _series(), max(budget.left, _SHARE * budget.whole / 2)))
    for scheme, seconds in costs[-1:]:
        budget.spend(seconds)
        if _has_a_gap(series := _solved(h, scheme, {})):
            checked, note = _held_against(boxes, series)
            return checked, [note]
    return boxes, []


def _is_plain_plane(h: Hamiltonian) -> bool:
    return sites_in_cell(h) == 1 and len(geometry_of(h).lattice.vectors) == 2


def _blocks(h: Hamiltonian) -> KnownBlocks | None:
    try:
        return None if geometry_of(h).is_chain or flux_of(h) else known_blocks(h)
    except (MemoryError, ValueError):
        return None


def _is_weak(blocks: KnownBlocks) -> bool:
    return bool(_GAPS[0] < blocks.first_order_gap < _GAPS[1])


def _has_a_gap(result: Solution) -> bool:
    return bool(result.ok and result.gap > result.gap_error)


def _series() -> Iterator[Series]:
    return map(Series, range(3, _HIGHEST_ORDER + 1))


def _solved(h: Hamiltonian, scheme: Any, probes: dict[str, Terms]) -> Solution:
    with doing(repr(scheme)):
        return within_bounds(h, on_clusters(h, scheme, probes))


def _costs(h: Hamiltonian, schemes: Iterable[Any], seconds: float) -> Iterator[tuple[Any, float]]:
    """The schemes with their seconds, for as long as they take no longer."""
    listed, sets, growth = None, 0, 1.0
    for scheme in schemes:
        try:
            work = work_of(h, scheme)
            # The next sets are not listed if that alone would take too long.
            too_many = work.blocks != listed and _A_SET * sets * growth > seconds / 3
            too_slow = _COMPILING + work.seconds(work.blocks) > seconds
            if too_many or too_slow or work.blocks > _MOST_BLOCKS:
                return
            clusters = work.clusters()
        except MemoryError:
            return
        except ValueError:
            # These clusters are too small for the terms.
            continue
        counts = [1, *(len(own.numbers) for own in clusters)]
        listed, sets, growth = work.blocks, counts[-1], counts[-1] / counts[-2]
        graphs = sum(x.kinds for x in clusters[-2:])
        cost = _COMPILING + graphs * work.seconds(work.blocks) + _A_SET * sum(counts)
        if cost > seconds:
            return
        yield scheme, cost


def _held_against(result: Solution, other: Solution) -> tuple[Solution, str]:
    checked = with_bars(_checked, result, other)
    verb = "checked" if checked.gap_error <= result.gap_error else "the bar widened"
    return checked, f"{verb} by the sum {in_words(other)}"


def _checked(bar: Array, other: Array, apart: Array) -> Array:
    """Where two bars do not meet, one is wrong, and the new one covers both.

    Otherwise the other's may be the narrower, even when the distance is added.
    """
    return jnp.where((apart > bar + other) | (apart + other < bar), apart + other, bar)
