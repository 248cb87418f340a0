"""SU(2): one Sz has a member of every multiplet, and raising and lowering give the others."""

import collections
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_LARGEST_SITE = 16
"""The search has an unknown for each pair of a site's states."""
_SLACK = 30
"""A commutator sums about so many entries, each with its round-off."""


def raising_operator(
    terms: Sequence[tuple[np.ndarray, float]], odd: Sequence[int]
) -> np.ndarray | None:
    """An S+ on a site whose sum commutes with every matrix, up to the round-off beside each."""
    d = len(odd)
    rows, columns = np.nonzero(np.triu(np.equal.outer(odd, odd), 1))
    if d > _LARGEST_SITE or not len(rows) or not terms:
        return None
    units = np.zeros((len(rows), d, d), terms[0][0].dtype)
    units[np.arange(len(rows)), rows, columns] = 1
    rng, resolution = np.random.default_rng(0), np.finfo(units.dtype).eps ** 0.5
    probes = []
    for matrix, _ in terms:
        vectors = rng.normal(size=(len(matrix), -(-2 * len(units) // len(matrix)) + 1))
        probes.append([_commutator(unit, matrix, vectors).ravel() for unit in units])
    _, sigma, axes = np.linalg.svd(np.hstack(probes).T, full_matrices=False)
    if np.sum(sigma <= resolution) != 1:
        return None
    raising = np.tensordot(axes[-1].conj(), units, 1)
    raising[np.abs(raising) < resolution] = 0

    # With the right length, Sz raises by one.
    spin = raising @ raising.conj().T - raising.conj().T @ raising
    raising /= math.sqrt(np.vdot(raising, spin @ raising - raising @ spin).real / 2)
    if not is_spin(raising, resolution):
        return None
    misses = (np.abs(_commutator(raising, m, np.eye(len(m)))).max() / noise for m, noise in terms)
    return raising if max(misses) <= _SLACK else None


def is_spin(raising: np.ndarray, tolerance: float) -> bool:
    """Whether it is an S+ whose Sz is diagonal."""
    spin, lowering = np.diag(twice_sz(raising)), raising.conj().T
    misses = (
        spin @ raising - raising @ spin - 2 * raising,
        raising @ lowering - lowering @ raising - spin,
    )
    return bool(np.abs(misses).max() <= tolerance)


def twice_sz(raising: np.ndarray) -> tuple[int, ...]:
    weights = np.abs(raising) ** 2
    return tuple(np.rint(weights.sum(axis=1) - weights.sum(axis=0)).astype(int).tolist())


def raising_of(size: int) -> np.ndarray:
    """S+ on a multiplet of that many states, from m = s down, with Condon and Shortley's phases."""
    steps = np.arange(1, size)
    return np.diag(np.sqrt(steps * (size - steps)), 1)


def multiplets_of(raising: np.ndarray) -> list[np.ndarray]:
    """The columns of each, in the convention of `raising_of`. Sz must be diagonal.

    Basis states that already form such multiplets stay as they are, and in their order.
    """
    # The eigenvalues of S- S+ are 0 or at least 1.
    lengths, axes = np.linalg.eigh(raising.conj().T @ raising)
    left, found = axes[:, lengths < 0.5] @ axes[:, lengths < 0.5].conj().T, []
    for i, twice in enumerate(twice_sz(raising)):
        # The diagonal of a projector sums to its rank, so this misses none.
        if left[i, i].real > 0.1 / len(left):
            states = [left[:, i] / left[i, i].real ** 0.5]
            left = left - np.outer(states[0], states[0].conj())
            for step in raising_of(twice + 1).diagonal(1):
                states.append(raising.conj().T @ states[-1] / step)
            found.append(np.array(states).T)
    return found


@functools.cache
def clebsch_gordan(first: int, second: int) -> dict[int, np.ndarray]:
    """(size, first, second) for each size of multiplet that two of these sizes couple to."""
    total = np.kron(raising_of(first), np.eye(second)) + np.kron(np.eye(first), raising_of(second))
    return {len(x.T): x.T.reshape(-1, first, second).round(15) for x in multiplets_of(total)}


def highest_weights(raising: np.ndarray, sites: int) -> dict[int, Any]:
    """By the size of a multiplet of so many sites: the highest member of each, as sparse columns.

    The sites are coupled one after another, by Clebsch and Gordan's coefficients.
    """
    from scipy import sparse

    multiplets, kron = multiplets_of(raising), functools.partial(sparse.kron, format="csr")
    found, lowering = {1: sparse.eye_array(1, format="csr")}, sparse.csr_array((1, 1))
    for _ in range(sites):
        parts = collections.defaultdict(list)
        for size, highest in found.items():
            members = [highest]
            for step in raising_of(size).diagonal(1)[: max(len(x.T) for x in multiplets) - 1]:
                members.append(lowering @ members[-1] / step)
            for own in multiplets:
                for joined, (top, *_) in clebsch_gordan(size, len(own.T)).items():
                    pairs = zip(members, top @ own.T, strict=False)
                    parts[joined].append(sum(kron(x, state[:, None]) for x, state in pairs))
        found = {size: sparse.hstack(own, format="csr") for size, own in parts.items()}
        earlier, new = (sparse.eye_array(n) for n in (lowering.shape[0], len(raising)))
        lowering = kron(lowering, new) + kron(earlier, raising.conj().T)
    return found


def rest_of_multiplets(raising: np.ndarray, states: np.ndarray) -> Iterator[np.ndarray]:
    """For each other Sz, orthonormal columns. The ``states`` have Sz = 0 or 1/2."""
    for operator in (raising, raising.conj().T):
        found = states
        while found.size:
            found = summed_on(operator.astype(states.dtype), found)
            # A squared length is S(S + 1) - M(M + 1), which is 0 or at least 1.
            lengths, axes = np.linalg.eigh(found.conj().T @ found)
            yield (found := found @ (axes[:, lengths > 0.5] / np.sqrt(lengths[lengths > 0.5])))


def summed_on(operator: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The sum of an operator over the sites, on the columns of ``states``."""
    sites = round(math.log(len(states), len(operator)))
    first, second = (_summed(operator, count) for count in (sites - sites // 2, sites // 2))
    found = first @ states.reshape(len(first), -1)
    found = found.reshape(len(first), len(second), -1)
    found += second @ states.reshape(found.shape)
    return found.reshape(states.shape)


def _summed(operator: np.ndarray, sites: int) -> np.ndarray:
    def extended(whole: np.ndarray, _: int) -> np.ndarray:
        one, rest = (np.eye(len(x), dtype=operator.dtype) for x in (operator, whole))
        return np.kron(whole, one) + np.kron(rest, operator)

    return functools.reduce(extended, range(sites), np.zeros((1, 1), operator.dtype))


def _commutator(operator: np.ndarray, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return summed_on(operator, matrix @ vectors) - matrix @ summed_on(operator, vectors)
