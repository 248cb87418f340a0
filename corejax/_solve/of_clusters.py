"""A series and exact connected clusters, as large as a budget allows. Each checks the other."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from .._connected.known import known_blocks
from .._connected.solve import on_clusters
from .._connected.sums import work_of
from .._expansion.scheme import Expansion, Series
from .._expansion.solution import NoGap, Solution
from .._lattices.connected import clusters_of
from .._operators.hamiltonian import Hamiltonian, flux_of, geometry_of, sites_in_cell
from .._operators.terms import Terms
from .._runtime.progress import doing
from .checks import within_bounds
from .goal import Budget, in_words

_SHARE = 0.4
"""Of the budget, for each of the two. The rest is for the tori, and for boxes if both fail."""
_COMPILING, _A_SET = 8, 4e-5
"""Seconds for the programs, and to list and sort a connected set."""
_MOST_BLOCKS = 11
"""A precaution: the weights of the sum grow with the clusters, and its round-off with them."""
_GAPS = 0.15, 2
"""The shares of the blocks' gap between which first order must leave it, or it is no perturbation.
At a transition it leaves a fifth to a half."""
_CLEARLY = 2
"""A series is preferred if its gap's bar is so many times narrower. A few small terms can make it
look surer than it is."""


def of_clusters(
    h: Hamiltonian, probes: dict[str, Terms], budget: Budget
) -> tuple[Solution, list[str]] | None:
    """None unless boxes would reach few orders, and these find a gap."""
    is_plain = sites_in_cell(h) == 1 and len(geometry_of(h).lattice.vectors) < 3
    if is_plain or geometry_of(h).is_chain or flux_of(h):
        return None
    try:
        blocks = known_blocks(h)
    except MemoryError:
        return None
    if not _GAPS[0] < blocks.first_order_gap < _GAPS[1]:
        return None

    found, seconds = [], _SHARE * budget.whole
    for schemes in (
        (Series(order) for order in itertools.count(3)),
        (Expansion(blocks.each * n, clusters="connected") for n in itertools.count(4)),
    ):
        if (scheme := _largest(h, schemes, seconds, budget)) is not None:
            with doing(repr(scheme)):
                found.append(own := within_bounds(h, on_clusters(h, scheme, probes)))
            # Exact clusters would start from the same state, so the time is better left to boxes.
            if not own.ok or own._no_gap == NoGap.OTHER_LEVEL:
                break
    sound = [own for own in found if own.ok and own.gap > own.gap_error]
    if not sound:
        return None
    result, *others = sorted(
        sound, key=lambda own: own.gap_error * (_CLEARLY if isinstance(own.scheme, Series) else 1)
    )
    if not others:
        return result, [in_words(result), "no second sum could check it"]
    checked = _checked(result, others[0])
    verb = "checked" if checked.gap_error == result.gap_error else "the bar widened"
    return checked, [in_words(result), f"{verb} by the sum {in_words(others[0])}"]


def _largest(h: Hamiltonian, schemes: Any, seconds: float, budget: Budget) -> Any:
    """The last that takes no longer, if any. Its time is spent."""
    best, cost, sets = None, 0.0, [1.0, 1.0]
    for scheme in schemes:
        try:
            work = work_of(h, scheme)
            # The next sets are not listed if that alone would take too long.
            too_many = _A_SET * sets[-1] ** 2 / sets[-2] > seconds / 3 and best is not None
            if (
                too_many
                or work.largest[-1] > _MOST_BLOCKS
                or _COMPILING + work.seconds(work.largest[-1]) > seconds
            ):
                break
            clusters = clusters_of(work.network, work.largest[-1])
        except MemoryError:
            break
        sets = [1.0, *(len(own.numbers) for own in clusters)]
        graphs = sum(x.kinds for x in clusters[-2:])
        own = _COMPILING + graphs * work.seconds(work.largest[-1]) + _A_SET * sum(sets)
        if own > seconds:
            break
        best, cost = scheme, own
    budget.spend(cost)
    return best


def _checked(result: Solution, other: Solution) -> Solution:
    """Where two bars do not meet, one is wrong, and the new one covers both."""

    def widened(value: Any, bar: Any, other_value: Any, other_bar: Any) -> Any:
        apart = abs(value - other_value)
        return np.where(apart > bar + other_bar, apart + other_bar, bar)

    names = {"energy_error": "energy", "gap_error": "gap", "observable_errors": "observables"}
    bars = {
        bar: jax.tree.map(widened, *(getattr(x, n) for x in (result, other) for n in (name, bar)))
        for bar, name in names.items()
    }
    return dataclasses.replace(result, **jax.device_put(bars))
