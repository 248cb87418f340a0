"""Where a ground state must lie if no off-diagonal entry is positive. Two theorems tell."""

from collections.abc import Sequence

import numpy as np

from .._operators.terms import digits
from .charges import Space, charge_of, state_with
from .operations import Operation
from .sectors import Sector
from .symmetries import Local, Symmetries


def with_a_ground_state(
    sectors: Sequence[Sector], symmetries: Symmetries, terms: Sequence[Local], flips: np.ndarray
) -> list[Sector]:
    """Some of the ``sectors``, one of which has one. ``flips`` is from `negative_gauge`."""
    space = symmetries.space
    sectors = [sector for sector in sectors if _has_positive_states(space, sector, flips)]
    for mirror in symmetries.operations if len(sectors) > 1 else ():
        charge = _mirrored_charge(space, mirror)
        own = [sector for sector in sectors if sector.charge == charge]
        if own and all(_attracts(term, mirror, flips) for term in terms):
            return own
    return sectors


def _has_positive_states(space: Space, sector: Sector, flips: np.ndarray) -> bool:
    """By Perron and Frobenius, the lowest level of each charge has such a state."""
    state, sites = state_with(space, sector.charge), np.arange(space.sites)
    found = ((x.image_of(state), 2 * x.phase_on(state, space.odd)) for x in sector.group)
    return not any((flips[sites, [state, image]].sum() + int(minus)) % 2 for image, minus in found)


def _mirrored_charge(space: Space, mirror: Operation) -> int | None:
    """If it swaps two halves, the charge of the basis states that it fixes, if they share one."""
    sites, numbers = np.array(mirror.sites), np.arange(space.sites)
    if (sites == numbers).any() or (sites[sites] != numbers).any():
        return None
    pairs = space.reduced((space.values + space.values[:, sites][..., mirror.states]).T)
    if (pairs != pairs[0]).any():
        return None
    return charge_of(space, tuple(np.where(numbers < sites, 0, mirror.states[0]).tolist()))


def _attracts(term: Local, mirror: Operation, flips: np.ndarray) -> bool:
    """Whether its copies that join the halves are sums of -C times the mirror image of C.

    Then a ground state is a positive matrix between the halves, and has a part of the states that
    the mirror fixes: this is reflection positivity (Kennedy, Lieb and Shastry, 1988).
    """
    d, swap = len(mirror.states), list(mirror.states)
    traceless = np.eye(d * d) - np.outer(np.eye(d), np.eye(d)) / d
    for copy in term.copies if term.matrix.any() else ():
        if len({site < mirror.sites[site] for site in copy}) == 1:
            continue
        if len(copy) > 2 or mirror.sites[copy[0]] != copy[1]:
            return False
        signs = 1 - 2 * (flips[list(copy), digits(d, 2)].sum(axis=1) % 2)
        bond = (np.outer(signs, signs) * term.matrix.real).reshape(d, d, d, d)
        weights = -bond[:, swap][..., swap].transpose(0, 2, 1, 3).reshape(d * d, -1)
        if np.linalg.eigvalsh(traceless @ weights @ traceless)[0] < -term.noise:
            return False
    return True
