"""What a laboratory would measure on a few spins 1/2, by exact diagonalization in plain NumPy."""

import numpy as np
import periodictable
import scipy.sparse
from scipy import constants

import corejax as cj
from corejax.materials import Crystal, Ion, Magnet, Measurement

MEV = constants.e / 1e3
K_B, MU_B = constants.k / MEV, constants.value("Bohr magneton") / MEV
CURIE = constants.N_A * constants.value("Bohr magneton") ** 2 / MEV / 10
BARN = 0.072652
"""(γ r₀ / 2)², as textbooks round it."""
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def copper(q):
    return periodictable.Cu.magnetic_ff[2].j0_Q(q)


def spins(count):
    """For each site, its three components."""

    def on(site, matrix):
        left, right = (scipy.sparse.identity(2**n) for n in (site, count - site - 1))
        return scipy.sparse.kron(scipy.sparse.kron(left, matrix), right, "csr")

    return [[on(site, x / 2) for x in PAULI] for site in range(count)]


def thermodynamics(energies, moments, temperatures, count):
    """χ in emu/mol, M in μB and C in J/(mol K), from levels in meV with their conserved moments."""
    beta = 1 / (K_B * np.asarray(temperatures))[:, None]
    weights = np.exp(-beta * (energies - energies.min()))
    weights /= weights.sum(axis=1, keepdims=True)
    spreads = [weights @ x**2 - (weights @ x) ** 2 for x in (moments, energies)]
    chi, heat = CURIE * beta[:, 0] * spreads[0], constants.R * beta[:, 0] ** 2 * spreads[1]
    return chi / count, weights @ moments / count, heat / count


CELL, SITE, G, RUNGS = np.array([5.0, 9.0, 10.0]), np.array([0.1, 0.15, 0.05]), 2.1, 6
LADDER = Crystal.from_space_group(
    "P-1", (*CELL, 90, 90, 90), {"Cu": SITE}, {"Cu": Ion(0.5, "Cu2+")}
)
BONDS = {
    "rung": (tuple(SITE), tuple(-SITE)),
    "diagonal": (tuple(SITE), tuple([1, 0, 0] - SITE)),
    "leg": (tuple(SITE), tuple([1, 0, 0] + SITE)),
}


def ladder(couplings):
    return Magnet(LADDER, {BONDS[name]: x for name, x in couplings.items()}, unit="meV", g=G)


class Ring:
    """Of that ladder, which its diagonal frustrates."""

    def __init__(self, rung, diagonal, leg):
        self.count, self.spins = 2 * RUNGS, spins(2 * RUNGS)
        self.places = CELL * [[n, 0, 0] + side * SITE for n in range(RUNGS) for side in (1, -1)]
        bonds = [(0, 1, rung), (0, 3, diagonal), (0, 2, leg), (1, 3, leg)]
        h = sum(
            x * a @ b
            for n in range(0, self.count, 2)
            for i, j, x in bonds
            for a, b in zip(self.spins[n + i], self.spins[(n + j) % self.count], strict=True)
        ).real
        sz = sum(own[2] for own in self.spins).diagonal().real
        sectors = [np.flatnonzero(sz == m) for m in range(RUNGS + 1)]
        levels = [np.linalg.eigvalsh(h[x][:, x].toarray()) for x in sectors[1:]]
        self.rows = sectors[0]
        self.levels, self.states = np.linalg.eigh(h[self.rows][:, self.rows].toarray())
        self.energies = np.concatenate([self.levels, *levels, *levels])
        ups = np.concatenate([np.full(len(x), m) for m, x in enumerate(levels, 1)])
        self.sz = np.concatenate([0 * self.levels, ups, -ups])

    def peak(self, hkl):
        """The energy of the strongest triplet, and the intensity of all three members."""
        q = 2 * np.pi * np.asarray(hkl) / CELL
        waves = np.exp(1j * self.places @ q) @ [x[2].diagonal()[self.rows] for x in self.spins]
        weights = np.abs(self.states.T @ (waves * self.states[:, 0])) ** 2
        level = self.levels[weights.argmax()]
        weight = weights[np.abs(self.levels - level) < 1e-8].sum() / self.count
        return level - self.levels[0], 2 * BARN * (G * copper(np.linalg.norm(q))) ** 2 * weight

    def bulk(self, temperatures, field):
        energies = self.energies + G * MU_B * field * self.sz
        return thermodynamics(energies, -G * self.sz, temperatures, self.count)


def noisy_ladder(seed):
    """Its true couplings, and five kinds of measurement with a scale and two backgrounds."""
    rng = np.random.default_rng(seed)
    rung = rng.uniform(3, 6)
    true = {
        "rung": rung,
        "diagonal": rung * rng.uniform(-0.1, 0.3),
        "leg": rung * rng.uniform(0.05, 0.3),
    }
    ring = Ring(**true)
    # Far from the nodes of the rungs' structure factor, where pairs of triplets would be stronger.
    hkl = np.array([(h / RUNGS, k, 1) for h in range(RUNGS + 1) for k in (0.5, 1.4)])
    energies, weights = np.transpose([ring.peak(point) for point in hkl])
    kelvin, tesla = np.geomspace(0.3, 4, 12) * rung / K_B, np.array([3.0, 6, 9, 12])

    def measured(quantity, values, share, unit, **rest):
        error = share * np.abs(values).max()
        return Measurement(quantity, rng.normal(values, error), error, unit=unit, **rest)

    moments = np.array([ring.bulk(kelvin[2:3], field)[1][0] for field in tesla])
    chi, heat = ring.bulk(kelvin, 0)[0] + 2e-4, ring.bulk(kelvin, 9)[2] + (kelvin / kelvin[-1]) ** 3
    return true, [
        measured("energy", energies, 0.01, "meV", hkl=hkl),
        measured("energy", energies[::2] - G * MU_B * 9, 0.01, "meV", hkl=hkl[::2], field=9),
        measured(
            "intensity", 700 * weights, 0.03, "arbitrary", hkl=hkl, energy=energies, scale="counts"
        ),
        measured(
            "susceptibility", chi, 0.005, "emu/mol", temperature=kelvin, background={"constant": 1}
        ),
        measured(
            "heat_capacity",
            heat,
            0.01,
            "J/(mol K)",
            temperature=kelvin,
            field=9,
            background={"lattice": kelvin**3},
        ),
        measured("magnetization", moments, 0.01, "muB", temperature=kelvin[2], field=tesla),
    ]


def misses(seed):
    """For each coupling, in stated errors, and in those of the data alone; and the fit."""
    true, data = noisy_ladder(seed)
    # The guess must be close enough to tell the bands in a field apart.
    factors = {"rung": 1.04, "diagonal": 0.7, "leg": 1.2}
    guess, clusters = (
        {n: x * factors[n] for n, x in true.items()},
        cj.Expansion(10, clusters="connected"),
    )
    found = cj.materials.fit(ladder, guess, data, cj.Series(5), thermal_scheme=clusters)
    apart = np.array([abs(found.couplings[name] - x) for name, x in true.items()])
    errors = np.array([[own[name] for name in true] for own in (found.uncertainties, found.drift)])
    return apart / np.hypot(*errors), apart / errors[0], found
