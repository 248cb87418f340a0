"""The infinite chain of which a finite sum of local terms is a ring or a piece."""

import collections

import numpy as np

from .._description.hamiltonian import Hamiltonian
from .._description.operators import moved_states

Placed = list[tuple[tuple[int, ...], np.ndarray]]
"""Matrices, each with the sites that it acts on."""


def infinite_chain(placed: Placed, sites: int, d: int) -> Hamiltonian:
    """Raises unless the terms are the same everywhere, away from any open ends."""
    terms: dict[tuple[int, int], np.ndarray] = collections.defaultdict(int)  # type: ignore[arg-type]
    for where, matrix in placed:
        if not all(0 <= site < sites for site in where):
            raise ValueError(f"A term acts on sites {where}, but there are only 0 to {sites - 1}.")
        first = min(where, key=lambda start: max((site - start) % sites for site in where))
        offsets = [(site - first) % sites for site in where]
        length = max(offsets) + 1
        whole = np.kron(matrix, np.eye(d ** (length - len(where))))
        back = np.argsort(moved_states(d, [*offsets, *sorted(set(range(length)) - set(offsets))]))
        terms[first, length] = terms[first, length] + whole[np.ix_(back, back)]
    if not terms:
        raise ValueError("The model has no terms.")
    longest = max(length for _, length in terms)
    closed = any(first + length > sites for first, length in terms)
    starts = range(sites) if closed else range(longest - 1, sites - 2 * longest + 2)
    if len(starts) < 2 or sites < 2 * longest - 1:
        needed = 2 * longest - 1 if closed else 3 * longest - 1
        raise ValueError(f"{sites} sites are too few to tell the chain. Give {needed} or more.")

    def term(first: int, length: int) -> np.ndarray:
        return np.zeros((d**length, d**length)) + terms[first % sites, length]

    # A library may cut the same operator into terms in another way at each site.
    for length, first in ((k, first) for k in range(longest, 1, -1) for first in range(sites)):
        n, rest = d ** (length - 1), term(first, length)
        left = np.trace(rest.reshape(n, d, n, d), axis1=1, axis2=3) / d
        rest = rest - np.kron(left, np.eye(d))
        right = np.trace(rest.reshape(d, n, d, n), axis1=0, axis2=2) / d
        terms[first, length] = rest - np.kron(np.eye(d), right)
        for start, part in ((first, left), (first + 1, right)):
            terms[start % sites, length - 1] = term(start, length - 1) + part

    found = [np.array([term(first, k) for first in starts]) for k in range(1, longest + 1)]
    if max(np.abs(x - x[0]).max() for x in found) > 1e-10 * max(np.abs(x).max() for x in found):
        raise ValueError(
            "The terms differ from site to site. For a larger cell, use corejax.sites."
        )
    return Hamiltonian.chain([x[0] for x in found])
