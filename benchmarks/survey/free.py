"""Chains that are free fermions, as they stand or after a Jordan-Wigner transformation."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from records import Answer, Problem, Rng, draws, sign
from scipy.spatial.transform import Rotation

import corejax as cj

Levels = Callable[[np.ndarray], np.ndarray]
legendre = cache(np.polynomial.legendre.leggauss)


def fill(levels: Levels, constant: float, phase: str) -> Answer:
    """The energy is the constant less half the mean of |ε|. The phase holds if there is a gap."""
    step = 2 * np.pi / 1024
    grid = step * (np.arange(1024) + 0.3)
    lowest = np.abs(levels(grid)).min(1)
    dips = grid[(lowest <= np.roll(lowest, 1)) & (lowest < np.roll(lowest, -1))]
    for _ in range(18):
        near = dips[:, None] + step * np.linspace(-1, 1, 11)
        values = np.abs(levels(near.ravel())).min(1).reshape(near.shape)
        dips, step = near[np.arange(len(dips)), values.argmin(1)], step / 5
    gap = float(values.min())
    # |ε| is smooth between its minima, so each such stretch gets its own quadrature.
    widths = np.diff(dips, append=dips[0] + 2 * np.pi)

    def energy(nodes: int) -> float:
        x, w = legendre(nodes)
        k = dips[:, None] + widths[:, None] * (x + 1) / 2
        mean = np.abs(levels(k.ravel())).mean(1).reshape(k.shape)
        return float(constant - widths @ mean @ w / (8 * np.pi))

    error = abs(energy(300) - energy(150)) + 1e-12
    if gap < 1e-10:
        return Answer(energy(300), error, 0.0, 0.0, "gapless", "free fermions")
    return Answer(energy(300), error, gap, 1e-12, phase, "free fermions")


class Spins(NamedTuple):
    """H = -Σ [z Z + xx XX + yy YY + xzx XZX + yzy YZY + dm (XY - YX)], in Pauli matrices."""

    z: float
    xx: float
    yy: float
    xzx: float = 0.0
    yzy: float = 0.0
    dm: float = 0.0

    def symbol(self, k: np.ndarray) -> np.ndarray:
        w = np.exp(1j * k)
        return self.z - self.xx * w - self.yy / w - self.xzx * w**2 - self.yzy / w**2

    def levels(self, k: np.ndarray) -> np.ndarray:
        return (2 * np.abs(self.symbol(k)) + 4 * self.dm * np.sin(k))[:, None]

    def answer(self) -> Answer:
        # An odd winding orders X or Y, and a fermion is then one kink. ±2 is the cluster phase.
        angle = np.unwrap(np.angle(self.symbol(np.linspace(0, 2 * np.pi, 8193))))
        winding = round((angle[-1] - angle[0]) / (2 * np.pi))
        return fill(self.levels, 0, "ordered" if winding % 2 else "disordered")

    def build(self, axes: np.ndarray) -> cj.Hamiltonian:
        pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
        x, y, z = np.tensordot(axes, pauli, 1)
        kron = np.kron
        bond = self.xx * kron(x, x) + self.yy * kron(y, y) + self.dm * (kron(x, y) - kron(y, x))
        terms = [self.z * z, bond]
        if self.xzx or self.yzy:
            terms.append(self.xzx * kron(kron(x, z), x) + self.yzy * kron(kron(y, z), y))
        return cj.Hamiltonian.chain([-np.real_if_close(term) for term in terms])


def _xy(rng: Rng, field: float, anisotropy: float) -> Spins:
    """Critical at field 1. The lowest mode is incommensurate below 1 - anisotropy²."""
    j = sign(rng) / 2
    return Spins(field, j * (1 + anisotropy), j * (1 - anisotropy))


def xy(rng: Rng, case: int) -> Spins:
    field = rng.uniform(0, 0.9) if case % 3 == 0 else rng.uniform(1.1, 2.5)
    return _xy(rng, field, rng.uniform(0.1, 1.2))


def xy_near_critical(rng: Rng, case: int) -> Spins:
    distance = np.exp(rng.uniform(np.log(0.01), np.log(0.075)))
    if case % 4 == 3:  # Close to the XX line, with an incommensurate kink.
        return _xy(rng, rng.uniform(0, 0.7), 1.3 * distance)
    return _xy(rng, 1 + (-distance if case % 4 == 1 else distance), rng.uniform(0.3, 1.2))


def xy_critical(rng: Rng, case: int) -> Spins:
    return _xy(rng, 1, rng.uniform(0.2, 1.2))


def xx_field(rng: Rng, case: int) -> Spins:
    return _xy(rng, rng.uniform(1, 2) if case % 3 == 2 else rng.uniform(0, 1), 0)


def xy_three_site(rng: Rng, case: int) -> Spins:
    return _xy(rng, rng.uniform(0, 2), rng.uniform(0, 1))._replace(
        xzx=rng.uniform(-0.7, 0.7), yzy=rng.uniform(-0.7, 0.7) * (case % 2)
    )


def cluster(rng: Rng, case: int) -> Spins:
    return Spins(*rng.uniform(-0.6, 0.6, 3), xzx=sign(rng))


def xy_dm(rng: Rng, case: int) -> Spins:
    return _xy(rng, rng.uniform(0, 2), rng.uniform(0.2, 1))._replace(dm=rng.uniform(0.05, 0.45))


def _axes(rng: Rng) -> np.ndarray:
    """A third of the bases are rotated, most of them about y, which keeps matrices real."""
    choice = rng.uniform()
    if choice < 0.09:
        return Rotation.from_quat(rng.normal(size=4)).as_matrix()
    angle = rng.uniform(0, np.pi) if choice < 1 / 3 else 0
    return Rotation.from_rotvec([0, angle, 0]).as_matrix()


Link = tuple[float, int, int]


class Fermions(NamedTuple):
    """H = Σ [v n_i + (t c†_i c_j + Δ c†_i c†_j + h.c.)], with sites counted along the chain."""

    potentials: list[float]
    hops: list[Link]
    pairs: list[Link]

    def levels(self, k: np.ndarray) -> np.ndarray:
        n = len(self.potentials)

        def fourier(links: list[Link], q: np.ndarray) -> np.ndarray:
            matrix = np.zeros((len(q), n, n), complex)
            for value, i, j in links:
                matrix[:, i, j % n] += value * np.exp(1j * q * (j // n))
            return matrix

        hop, pair = fourier(self.hops, k), fourier(self.pairs, k)
        hop = hop + hop.conj().mT + np.diag(self.potentials)
        pair = pair - pair.conj().mT
        # The couplings are real, so the Bogoliubov levels are singular values.
        return np.linalg.svd(hop + pair, compute_uv=False)

    def answer(self) -> Answer:
        return fill(self.levels, float(np.mean(self.potentials)) / 2, "disordered")

    def build(self) -> cj.Hamiltonian:
        f, n = cj.sites.Fermion(), len(self.potentials)

        def at(i: int) -> tuple[int, ...]:
            return divmod(i, n) if n > 1 else (i,)

        links = sum(t * f.cdag(*at(i)) * f.c(*at(j)) for t, i, j in self.hops)
        links += sum(t * f.cdag(*at(i)) * f.cdag(*at(j)) for t, i, j in self.pairs)
        onsite = sum(v * f.n(*at(i)) for i, v in enumerate(self.potentials))
        return cj.Hamiltonian.chain(onsite + links + links.dagger())


def kitaev(rng: Rng, case: int) -> Fermions:
    hops, pairs = [(-1.0, 0, 1)], [(rng.uniform(0.2, 1.2), 0, 1)]
    if case % 2:
        hops.append((rng.uniform(-0.6, 0.6), 0, 2))
        pairs.append((rng.uniform(-0.4, 0.4), 0, 2))
    return Fermions([rng.uniform(-3.5, 3.5)], hops, pairs)


def metal(rng: Rng, case: int) -> Fermions:
    second = [(rng.uniform(-0.8, 0.8), 0, 2)] if case else []
    return Fermions([rng.uniform(-1.5, 1.5)], [(-1.0, 0, 1), *second], [])


def two_site_cell(rng: Rng, case: int) -> Fermions:
    """In turn: Su-Schrieffer-Heeger, a staggered potential, both with more hops, both paired."""
    case %= 4
    dimer = sign(rng) * rng.uniform(0.05, 0.7) * (case != 1)
    stagger, mu = rng.uniform(0.1, 1.2) * (case != 0), rng.uniform(-0.5, 0.5)
    hops, extra = [(-1 - dimer, 0, 1), (-1 + dimer, 1, 2)], rng.uniform(0.1, 0.4)
    hops += [(extra, 0, 2), (extra, 1, 3)] if case == 2 else []
    pairs = [(extra, 0, 1), (extra, 1, 2)] if case == 3 else []
    return Fermions([stagger - mu, -stagger - mu], hops, pairs)


SPINS = {
    xy: 24,
    xy_near_critical: 16,
    xy_critical: 6,
    xx_field: 6,
    xy_three_site: 16,
    cluster: 6,
    xy_dm: 10,
}
FERMIONS = {kitaev: 12, metal: 4, two_site_cell: 14}


def models() -> Iterator[tuple[Problem, Spins | Fermions]]:
    for family, count in SPINS.items():
        for name, tuning, case, rng in draws(family.__name__, count):
            spins = family(rng, case)
            build = partial(spins.build, _axes(rng))
            yield Problem(name, "spin-1/2", tuning, build, *spins.answer()), spins
    for family, count in FERMIONS.items():
        for name, tuning, case, rng in draws(family.__name__, count):
            model = family(rng, case)
            yield Problem(name, "fermion", tuning, model.build, *model.answer()), model
