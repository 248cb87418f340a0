"""The baseline for sums over boxes: the square Ising paramagnet in SciPy, in parity sectors."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import eigsh

_COEFFICIENTS = 1, -3, 3, -1
"""Of the boxes of the last four orders in a partial sum."""


class Boxes:
    """Those whose sides sum to at most ``largest``. The matrices are built once, for all fields."""

    def __init__(self, largest: int) -> None:
        self.boxes = [
            (weight * (1 + (a != b)), a * b, [_sector(a, b, odd) for odd in (0, 1)])
            for total, weight in zip(range(largest, 1, -1), _COEFFICIENTS, strict=False)
            for a, b in ((total - b, b) for b in range(1, total // 2 + 1))
        ]

    def sums(self, field: float) -> tuple[float, float]:
        """The energy per site, and the gap."""
        energy = gap = 0.0
        for weight, sites, sectors in self.boxes:
            even, odd = (bonds + scipy.sparse.diags(field * spins) for bonds, spins, _ in sectors)
            vacuum = eigsh(even, 1, which="SA", v0=np.eye(1, even.shape[0])[0], tol=1e-11)[0][0]
            singles = np.searchsorted(sectors[1][2], 1 << np.arange(sites))
            levels, overlaps = _band(odd, singles)
            left, _, right = np.linalg.svd(overlaps)
            energy += weight * vacuum
            gap += weight * (left @ right).sum(axis=0) ** 2 @ (levels - vacuum)
        return energy, gap


def _sector(a: int, b: int, odd: int) -> tuple:
    sites = np.arange(a * b).reshape(a, b)
    states = np.flatnonzero(np.bitwise_count(np.arange(2**sites.size)) % 2 == odd)
    pairs = (1 << sites[1:] | 1 << sites[:-1]), (1 << sites[:, 1:] | 1 << sites[:, :-1])
    flips = np.concatenate([pair.ravel() for pair in pairs])
    columns = np.searchsorted(states, states[:, None] ^ flips).ravel()
    starts = len(flips) * np.arange(len(states) + 1)
    bonds = scipy.sparse.csr_array((-np.ones(len(columns)), columns, starts))
    return bonds, 2.0 * np.bitwise_count(states) - sites.size, states


def _band(h: scipy.sparse.csr_array, singles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By block Lanczos from the single flips, with no stored basis, to residuals of 1e-9."""
    n = len(singles)
    if h.shape[0] <= 512:
        levels, vectors = np.linalg.eigh(h.toarray())
        return levels[:n], vectors[singles, :n]
    block = np.zeros((h.shape[0], n))
    block[singles, np.arange(n)] = 1
    previous, link, projected = 0 * block, np.zeros((n, n)), np.zeros((100 * n, 100 * n))
    for end in range(n, 99 * n, n):
        image = h @ block - previous @ link.T
        projected[end - n : end, end - n : end] = inner = block.T @ image
        image -= block @ inner
        projected[end : end + n, end - n : end] = link = np.linalg.cholesky(image.T @ image).T
        previous, block = block, image @ np.linalg.inv(link)
        if end >= 20 * n and end % (5 * n) == 0:
            levels, vectors = np.linalg.eigh(projected[:end, :end])
            if np.abs(link @ vectors[-n:, :n]).max() < 1e-9:
                return levels[:n], vectors[:n, :n]
    raise RuntimeError("The band has not converged.")
