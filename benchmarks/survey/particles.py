"""The quasi-particle ansatz: one changed tensor, with a momentum, between two ground states.

If the states on its left and right differ, the particle is a kink.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.optimize import minimize_scalar
from vumps import Array, Bond, State, act, complement, halves, lanczos, noise, tall, wide

# The lowest level at a momentum, to a given residual.
Band = Callable[[float, float], float]


def band(bond: Bond, before: State, after: State) -> Band:
    """Pass one state twice for a local excitation. Both have the same bond dimension."""
    a, b, (n, d, _) = before.left, after.right, before.left.shape
    left, right = halves(bond, before, 1e-11)[0].grown, halves(bond, after, 1e-11)[1].grown
    null = complement(a)
    project, a_dagger, b_dagger = null.conj().T, tall(a).conj().T, wide(b).conj().T
    first, second = act(bond.first, a), act(bond.second, b)
    first_bra = first.reshape(-1, n * d, n).conj().transpose(2, 0, 1).reshape(-1, n * d)
    second_ket = second.reshape(-1, d * n)
    first_ket = first.transpose(1, 2, 3, 0).reshape(n * d, -1)
    second_bra = second.conj().transpose(2, 3, 0, 1).reshape(d * n, -1)
    left_a = left @ tall(a)
    transfer = np.tensordot(a, b.conj(), (1, 1)).transpose(0, 2, 1, 3).reshape(n * n, -1)
    if before is after:  # The ground state's own pole does not contribute.
        transfer = transfer - np.outer(before.centre, before.centre.conj())
    start = noise(np.random.default_rng(0), null.shape[1], n)

    def level(k: float, tolerance: float) -> float:
        phase = np.exp(1j * k)
        factors = scipy.linalg.lu_factor(np.eye(n * n) - phase * transfer, check_finite=False)

        def summed(x: Array, trans: int) -> Array:
            return scipy.linalg.lu_solve(factors, x.ravel(), trans, check_finite=False).reshape(
                n, n
            )

        def apply(x: Array) -> Array:
            particle = null @ x
            flat = particle.reshape(n, -1)
            # The ket's particle is at the bra's, or left of it.
            behind = ((first_bra @ particle).reshape(n, -1) @ second_ket).reshape(-1, n)
            total = left @ particle + behind / phase
            total += (summed(a_dagger @ total / phase, 2) @ wide(b)).reshape(-1, n)
            total += (flat @ right).reshape(-1, n)
            # It is right of the bra's.
            ahead = summed(phase * flat @ b_dagger, 0)
            next_site = phase * (flat + wide(a @ ahead))
            total += left_a @ ahead + first_ket @ (next_site @ second_bra).reshape(-1, n)
            return project @ total

        return float(lanczos(apply, start, 200, tolerance)[0])

    return level


def dips(level: Band, even: bool) -> list[float]:
    """Momenta near the lowest minima of a band, which may be known to be even in k."""
    grid = np.pi / 8 * (np.arange(9) if even else np.arange(16))
    values = np.array([level(k, 3e-3) for k in grid])
    around = np.pad(values, 1, "reflect" if even else "wrap")
    margin = 0.02 + 0.15 * np.ptp(values)
    low = (values <= around[:-2]) & (values <= around[2:]) & (values < values.min() + margin)
    return list(grid[low][np.argsort(values[low])][:2])


def bottom(level: Band, k: float, reach: float, even: bool) -> tuple[float, float]:
    """The minimum within reach of a momentum, and where it is."""
    seen = {k: level(k, 1e-4)}
    if even and abs(np.sin(k)) < 1e-9 and level(k + 0.03, 1e-4) > seen[k]:
        return seen[k], k

    def record(q: float) -> float:
        seen[q] = level(q, 1e-4)
        return seen[q]

    # Near a minimum, the square of a relativistic band is a parabola.
    floor = min(0, seen[k] - 1) if seen[k] < 0.01 else 0
    bounds = (k, k + reach) if even and abs(np.sin(k)) < 1e-9 else (k - reach, k + reach)
    options = {"xatol": 2e-3, "maxiter": 14}
    minimize_scalar(lambda q: (record(q) - floor) ** 2, bounds=bounds, options=options)
    best = min(seen, key=seen.__getitem__)
    if abs(best - k) > 0.9 * reach and seen[best] < seen[k] - 1e-6:
        return bottom(level, best, reach, even)
    return seen[best], best
