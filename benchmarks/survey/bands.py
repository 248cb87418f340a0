"""Free fermions in planes and in 3D, solved in momentum space."""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.optimize
from graphs import CUBIC, HONEYCOMB, KAGOME, SQUARE, Lattice, along, links, points
from records import Answer, Case, Rng, sign
from spins import Link, position

import corejax as cj

Amplitudes = list[tuple[complex, Link]]


class FermionModel(NamedTuple):
    """H = Σ [v n_a + (t c†_a c_b + Δ c†_a c†_b + h.c.)]."""

    lattice: Lattice
    potentials: list[float]
    hops: Amplitudes
    pairs: Amplitudes = []

    @property
    def sites(self) -> int:
        """In a cell."""
        return len(self.potentials)

    def build(self) -> cj.Hamiltonian:
        f, n = cj.sites.Fermion(), self.sites
        bonds = sum(
            t * f.cdag(*position(a, n)) * second(*position(b, n))
            for amplitudes, second in ((self.hops, f.c), (self.pairs, f.cdag))
            for t, (a, b) in amplitudes
        )
        onsite = zip(self.potentials, points(self.lattice), strict=True)
        total = sum(v * f.n(*position(a, n)) for v, a in onsite if v) + bonds + bonds.dagger()
        return cj.Hamiltonian.on(self.lattice, total)

    def levels(self, k: np.ndarray) -> np.ndarray:
        """The moduli of the Bogoliubov levels. A row of k is the phase along each vector."""

        def fourier(amplitudes: Amplitudes, q: np.ndarray) -> np.ndarray:
            matrix = np.zeros((len(q), self.sites, self.sites), complex)
            for value, (a, b) in amplitudes:
                matrix[:, a[-1], b[-1]] += value * np.exp(1j * q @ np.subtract(b, a)[:-1])
            return matrix

        def normal(q: np.ndarray) -> np.ndarray:
            hop = fourier(self.hops, q)
            return hop + hop.conj().mT + np.diag(self.potentials)

        pair = fourier(self.pairs, k) - fourier(self.pairs, -k).mT
        matrix = np.block([[normal(k), pair], [pair.conj().mT, -normal(-k).conj()]])
        return np.abs(np.linalg.eigvalsh(matrix))

    def energy(self, k: np.ndarray) -> float:
        """Per site, from a grid of momenta."""
        return float(np.mean(self.potentials) - self.levels(k).mean()) / 2

    def answer(self) -> Answer:
        d = len(self.lattice.vectors)
        # Three grids, since the error of a metal's sum changes sign at random.
        grids = [momenta((n,) * d) for n in ((151, 200, 301) if d == 2 else (23, 30, 41))]
        energies = [self.energy(k) for k in grids]
        lowest = scipy.optimize.minimize(
            lambda k: self.levels(k[None]).min(),
            grids[0][self.levels(grids[0]).min(1).argmin()],
            method="Nelder-Mead",
            options={"xatol": 1e-10, "fatol": 1e-13},
        ).fun
        gap = (float(lowest), 1e-10, "disordered") if lowest > 1e-8 else (0.0, 0.0, "gapless")
        return Answer(energies[-1], float(2 * np.ptp(energies)) + 1e-12, *gap, "free fermions")


def momenta(cells: tuple[int, ...]) -> np.ndarray:
    """Those of a torus."""
    return 2 * np.pi * np.array(list(product(*map(range, cells)))) / cells


def _hops(lattice: Lattice, amplitudes: float | list[float] = 1.0) -> Amplitudes:
    values = np.broadcast_to(amplitudes, len(lattice.bonds)).tolist()
    return [(-t, link) for t, link in zip(values, links(lattice), strict=True)]


def _case(model: FermionModel) -> Case:
    return Case(model, model.answer)


def insulator(rng: Rng, case: int) -> Case:
    """A staggered honeycomb, a dimerized one, Haldane's Chern insulator and a breathing kagome."""
    mu = rng.uniform(-0.2, 0.2)
    if case == 0:
        mass = rng.uniform(1, 4)
        return _case(FermionModel(HONEYCOMB, [mass - mu, -mass - mu], _hops(HONEYCOMB)))
    if case == 1:
        hops = _hops(HONEYCOMB, rng.permutation([1, *rng.uniform(0.1, 0.35, 2)]).tolist())
        return _case(FermionModel(HONEYCOMB, [-mu, -mu], hops))
    if case == 2:
        second, mass = 1j * rng.uniform(0.15, 0.3), rng.uniform(0, 0.3)
        circling = [
            (second * (-1) ** site, ((0, 0, site), (*cell, site)))
            for site, cell in product((0, 1), ((1, 0), (-1, 1), (0, -1)))
        ]
        return _case(FermionModel(HONEYCOMB, [mass, -mass], _hops(HONEYCOMB) + circling))
    weak = rng.uniform(0.1, 0.4)
    hops = _hops(KAGOME, [1 if a[:-1] == b[:-1] else weak for a, b in links(KAGOME)])
    return _case(FermionModel(KAGOME, [0.5 + weak / 2 - mu] * 3, hops))


def superconductor(rng: Rng, case: int) -> Case:
    """Spinless p waves on the square and the cubic lattice, with the Fermi level off the band."""
    lattice = (SQUARE, CUBIC)[case]
    d, pairing = len(lattice.vectors), rng.uniform(0.4, 1.2)
    axes = along(*map(tuple, np.eye(d, dtype=int).tolist()))
    pairs = [(pairing * phase, link) for phase, link in zip((1, 1j, 1), axes, strict=False)]
    potential = sign(rng) * 2 * d * rng.uniform(1.2, 2)
    return _case(FermionModel(lattice, [potential], _hops(lattice), pairs))


def conductor(rng: Rng, case: int) -> Case:
    """A metal on the square lattice, and strained graphene."""
    if case == 0:
        return _case(FermionModel(SQUARE, [rng.uniform(-3, 3)], _hops(SQUARE)))
    hops = _hops(HONEYCOMB, rng.uniform(0.8, 1.2, 3).tolist())
    return _case(FermionModel(HONEYCOMB, [0, 0], hops))


FAMILIES = {insulator: 8, superconductor: 4, conductor: 4}
