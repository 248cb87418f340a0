"""Exact levels of a `SpinModel` on a ring or a torus, in NumPy and SciPy alone."""

from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from spins import Point, SpinModel, X, Y, Z


class Torus:
    """A lattice that closes on itself along the rows of ``periods``, which count cells."""

    def __init__(self, periods: Any, sites: int) -> None:
        periods = np.atleast_2d(periods)
        self._count, self._sites = round(abs(np.linalg.det(periods))), sites
        self._inverse = np.rint(self._count * np.linalg.inv(periods)).astype(int)
        cells: dict[Point, Point] = {}
        for cell in product(range(self._count), repeat=len(periods)):
            cells.setdefault(self._key(cell), cell)
        self._numbers = {key: i for i, key in enumerate(cells)}
        self.cells, self.size = list(cells.values()), self._count * sites

    def _key(self, cell: Any) -> Point:
        return tuple((cell @ self._inverse % self._count).tolist())

    def number(self, point: Point, shift: Point) -> int:
        """Of the site at a point that is moved by so many cells."""
        return self._numbers[self._key(np.add(point[:-1], shift))] * self._sites + point[-1]

    def windings(self, point: Point, shift: Point) -> np.ndarray:
        """How often one goes round along each period, from the origin to that site."""
        return np.add(point[:-1], shift) @ self._inverse // self._count


def matrix(model: SpinModel, periods: Any, seam: Any = 0) -> scipy.sparse.csr_array:
    """Bit i of a state is set if spin i is down.

    Along each period for which ``seam`` has a 1, the torus closes with a half turn about z.
    """
    torus = Torus(periods, model.sites)
    states = np.arange(2**torus.size, dtype=np.int32)
    spins = [(1 - 2 * (states >> i & 1)).astype(np.int8) for i in range(torus.size)]
    by_flips: dict[int, Any] = defaultdict(float)
    for (coupling, factors), cell in product(model.terms, torus.cells):
        flips, signs, phase = 0, np.ones_like(spins[0]), 1 + 0j
        for axis, point in factors:  # From the left, on the state of the row.
            i = torus.number(point, cell)
            if axis != X:
                signs = signs * spins[i] * (-1 if flips >> i & 1 else 1)
            if axis != Z:
                flips ^= 1 << i
                crossings = np.sum(torus.windings(point, cell) * seam)
                phase *= (-1j if axis == Y else 1) * (-1.0) ** crossings
        by_flips[flips] = by_flips[flips] + coupling * np.real_if_close(phase) * signs
    values = np.stack(list(by_flips.values()), axis=1).ravel()
    columns = (states[:, None] ^ np.array(list(by_flips), np.int32)).ravel()
    starts = np.arange(len(states) + 1, dtype=np.int32) * len(by_flips)
    result = scipy.sparse.csr_array((values, columns, starts), shape=(len(states),) * 2)
    result.eliminate_zeros()
    return result


def lowest(h: scipy.sparse.csr_array, window: float | None = None) -> tuple[float, float]:
    """The ground state's energy and, given a window, the lowest level beyond that above it.

    This is Lanczos's recursion with no basis kept. It finds levels twice, which does no harm here.
    """
    vector = np.random.default_rng(0).normal(size=h.shape[0])
    vector, last, alphas, betas = vector / np.linalg.norm(vector), 0.0, [], [0.0]
    for step in range(1, 3001):
        new = h @ vector - betas[-1] * last
        alphas.append(np.vdot(vector, new).real)
        new -= alphas[-1] * vector
        betas.append(np.linalg.norm(new))
        if step % 10 == 0 or betas[-1] < 1e-10:
            levels, vectors = scipy.linalg.eigh_tridiagonal(alphas, betas[1:-1])
            residuals = betas[-1] * np.abs(vectors[-1])
            beyond = 0 if window is None else np.searchsorted(levels, levels[0] + window)
            # A residual bounds the error of its level, which is mostly near its square.
            if residuals[0] < 1e-8 and residuals[beyond] < 1e-4:
                return float(levels[0]), float(levels[beyond])
        vector, last = new / betas[-1], vector
    raise RuntimeError("Lanczos's recursion did not converge.")
