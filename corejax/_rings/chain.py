"""A chain as its rings see it: its terms, in a basis that shows its charges."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._operators.charges import uniform_charges
from .._operators.flux import Flux

_EXACT = 1e-6
"""A generator whose commutator is below this, in the couplings' units, is tried as a charge."""


class Charges(NamedTuple):
    """Some diagonal charges, and a value for each."""

    of_site: Any
    """(charges, d); NaN for a symmetry that is not diagonal."""
    orders: Any
    totals: Any

    def hold(self, totals: Iterable[Any]) -> Any:
        """Whether states with these totals, an array or a number for each charge, have them."""
        misses = (own - goal for own, goal in zip(totals, self.totals, strict=True))
        matches = ((x % n if n else x) == 0 for x, n in zip(misses, self.orders, strict=True))
        return functools.reduce(np.logical_and, matches, np.True_)

    def are_those_of(self, states: np.ndarray) -> Any:
        """Whether product states have them, given as (sites, ...)."""
        return self.hold(self.of_site[:, states].sum(axis=1))


class Chain(NamedTuple):
    terms: tuple[np.ndarray, ...]
    window: np.ndarray
    """Their `window_of`. A ring is its sum over all places."""
    frame: np.ndarray
    """(d, d): the basis of a site, as columns in the user's."""
    orders: np.ndarray
    """Of each charge: n for Z_n, and 0 for U(1)."""
    charges: np.ndarray
    """(charges, d)"""
    parity: np.ndarray | None
    twist: np.ndarray
    """(d,): the phase that each state takes as it crosses the seam of a ring."""
    noise: float
    """Entries up to this are round-off."""
    flux: Flux = ()
    wanted: Charges | None = None
    """Those that the user has asked for."""

    @property
    def d(self) -> int:
        return len(self.frame)


def window_of(terms: Sequence[np.ndarray]) -> np.ndarray:
    """Each term on the first sites of the longest."""
    return np.sum([np.kron(term, np.eye(len(terms[-1]) // len(term))) for term in terms], axis=0)


def on_every_site(matrix: np.ndarray, window: np.ndarray) -> np.ndarray:
    """``matrix`` on each site of the window, from the left, and its adjoint from the right."""
    if np.array_equal(matrix, np.eye(len(matrix))):
        return window
    whole = functools.reduce(np.kron, round(math.log(len(window), len(matrix))) * [matrix])
    return np.asarray(whole @ window @ whole.conj().T)


def chain_of(
    terms: Sequence[np.ndarray],
    parity: np.ndarray | None,
    noise: float,
    flux: Flux = (),
    wanted: Charges | None = None,
) -> Chain:
    """In the terms' own basis, unless another is free and has more charges."""
    given = in_frame(terms, np.eye(len(terms[0])), parity, noise)._replace(flux=flux, wanted=wanted)
    fixed = parity is not None or flux or wanted is not None
    if fixed or (generator := _generator(given.window, given.d)) is None:
        return given
    turned = in_frame(terms, np.linalg.eigh(generator)[1], None, 100 * noise)
    return max(given, turned, key=lambda chain: int(np.sum(chain.orders == 0)))


def in_frame(terms: Sequence[np.ndarray], frame: np.ndarray, parity: Any, noise: float) -> Chain:
    def cleaned(matrix: np.ndarray) -> np.ndarray:
        return np.where(np.abs(matrix) > noise, matrix, 0)

    terms, d = [cleaned(on_every_site(frame.conj().T, term)) for term in terms], len(frame)
    if all(np.abs(term.imag).max() <= noise for term in terms):
        terms = [term.real for term in terms]
    window = cleaned(window_of(terms))
    orders, charges = uniform_charges(d, enumerate(terms, 1))
    return Chain(
        (*terms,), window, frame, np.array(orders, int), charges, parity, np.ones(d), noise
    )


def _commutators(window: np.ndarray, d: int) -> np.ndarray:
    """(entries, d²): of the window with each matrix unit of a site, summed over its sites."""
    sites, n = round(math.log(len(window), d)), len(window)
    found = np.zeros((n, n, d, d), window.dtype)
    for site in range(sites):
        own = window.reshape(2 * (d**site, d, d ** (sites - site - 1)))
        view = found.reshape(*own.shape, d, d)
        for state in range(d):
            view[:, state, :, :, :, :, state, :] += np.moveaxis(own, 1, -1)
            view[:, :, :, :, state, :, :, state] -= np.moveaxis(own, 4, -1)
    return found.reshape(n * n, d * d)


def _generator(window: np.ndarray, d: int) -> np.ndarray | None:
    """A generic one of the continuous symmetries that act alike on all sites, if there are any."""
    if window.size * d * d > 10**7:
        return None
    own = _commutators(window / max(np.abs(window).max(), 1), d)
    squares, generators = np.linalg.eigh(own.conj().T @ own)
    exact = generators[:, squares < _EXACT**2 * len(window)]
    if exact.shape[1] < 2:
        return None
    start = np.random.default_rng(0).normal(size=(2, d * d))
    tried = (start[0], start[0] + 1j * start[1])
    found = [(x := (exact @ (exact.conj().T @ own)).reshape(d, d)) + x.conj().T for own in tried]
    # A real one keeps a real chain real, but may be no more than the identity.
    return next((x for x in found if np.ptp(np.linalg.eigvalsh(x)) > _EXACT), None)
