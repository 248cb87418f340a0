"""Families of spin chains and ladders without an exact solution."""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from operator import mul
from typing import Any, NamedTuple

import numpy as np
from records import Rng, draws, sign

import corejax as cj

# A coupling, and the axis and position of each spin component that it multiplies.
Term = tuple[float, tuple[tuple[int, int], ...]]


class Model(NamedTuple):
    """One copy of each term. Spins are counted along the chain, a ladder's rung by rung."""

    kind: str
    terms: list[Term]
    cell: int = 1
    merged: int = 2  # Cells in a tensor of the reference: the longest period that it can hold.
    gapless: bool = False  # Known to be.

    @property
    def spin(self) -> float:
        return 1 if self.kind == "spin-1" else 0.5

    def build(self) -> cj.Hamiltonian:
        site = cj.sites.Spin(self.spin)

        def factor(axis: int, i: int) -> Any:
            position = divmod(i, self.cell) if self.cell > 1 else (i,)
            return (site.Sx, site.Sy, site.Sz)[axis](*position)

        return cj.Hamiltonian.chain(
            sum(c * reduce(mul, (factor(*f) for f in factors)) for c, factors in self.terms)
        )


def field(vector: np.ndarray | list[float], i: int = 0) -> list[Term]:
    return [(float(c), ((a, i),)) for a, c in enumerate(vector) if c]


def exchange(tensor: np.ndarray, i: int = 0, j: int = 1) -> list[Term]:
    return [(float(c), ((a, i), (b, j))) for (a, b), c in np.ndenumerate(tensor) if c]


def xxz(coupling: float, delta: float = 1, i: int = 0, j: int = 1) -> list[Term]:
    return exchange(coupling * np.diag([1, 1, delta]), i, j)


def _random(rng: Rng, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """A normal vector and tensor. A real Hamiltonian has no term with a single Sy."""
    y = np.array([False, True, False]) & real
    return rng.normal(size=3) * ~y, rng.normal(size=(3, 3)) * (y[:, None] == y)


def random_bond(rng: Rng, case: int) -> Model:
    vector, tensor = _random(rng, case % 4 != 3)
    return Model("spin-1/2", field(0.7 * vector) + exchange(0.7 * tensor))


def random_second(rng: Rng, case: int) -> Model:
    real = case % 4 != 3
    (vector, tensor), (_, second) = _random(rng, real), _random(rng, real)
    terms = field(0.8 * vector) + exchange(0.7 * tensor) + exchange(0.2 * second, 0, 2)
    return Model("spin-1/2", terms)


def annni(rng: Rng, case: int) -> Model:
    """The frustration stays below that of the floating phase and the order of period 4."""
    terms = exchange(np.diag([sign(rng), 0, 0])) + field([0, 0, rng.uniform(0.1, 1.2)])
    return Model("spin-1/2", terms + exchange(np.diag([rng.uniform(-0.6, 0.4), 0, 0]), 0, 2))


def xyz_field(rng: Rng, case: int) -> Model:
    couplings = [sign(rng), rng.uniform(-0.8, 0.8), rng.uniform(-1, 1)]
    return Model("spin-1/2", exchange(np.diag(couplings)) + field([0, 0, rng.uniform(0.1, 2)]))


def tilted_ising(rng: Rng, case: int) -> Model:
    """Confined kinks if it is ferromagnetic, and otherwise Néel order in weak fields."""
    fields = [rng.uniform(0.02, 0.8), 0, rng.uniform(0.2, 0.9)]
    return Model("spin-1/2", exchange(np.diag([(-1.0) ** case, 0, 0])) + field(fields))


def j1_j2(rng: Rng, case: int) -> Model:
    j2 = rng.uniform(0.42, 0.7) if case % 2 else rng.uniform(-0.3, 0.24)
    return Model("spin-1/2", xxz(1) + xxz(j2, 1, 0, 2), gapless=j2 < 0.24)


def alternating(rng: Rng, case: int) -> Model:
    """Bonds 1 ± δ, with second neighbours in every other case."""
    delta, j2 = rng.uniform(0.03, 0.7), rng.uniform(0, 0.5) * (case % 2)
    terms = xxz(1 + delta) + xxz(1 - delta, 1, 1, 2) + xxz(j2, 1, 0, 2) + xxz(j2, 1, 1, 3)
    return Model("spin-1/2", terms, cell=2, merged=1)


def spin_one(delta: float, anisotropy: float) -> Model:
    return Model("spin-1", xxz(1, delta) + exchange(np.diag([0, 0, anisotropy]), 0, 0))


def single_ion(rng: Rng, case: int) -> Model:
    """In turn: Haldane, large D, Néel and XY."""
    ranges = [(0.7, 1.1, -0.1, 0.5), (0, 1.2, 1.4, 3.5), (1.2, 2.5, -1, 0), (-0.8, -0.1, 0, 0.3)]
    low, high, least, most = ranges[case % 4]
    model = spin_one(rng.uniform(low, high), rng.uniform(least, most))
    return model._replace(gapless=case % 4 == 3, merged=1 if case % 4 < 2 else 2)


def biquadratic(rng: Rng, case: int) -> Model:
    beta = rng.uniform(-0.4, 0.6)
    square = [(beta, ((a, 0), (b, 0), (a, 1), (b, 1))) for a, b in product(range(3), repeat=2)]
    return Model("spin-1", xxz(1) + square, merged=1)


def random_spin_one(rng: Rng, case: int) -> Model:
    real = case % 3 != 2
    (vector, tensor), (_, ion) = _random(rng, real), _random(rng, real)
    terms = field(0.8 * vector) + exchange(0.5 * tensor) + exchange(0.3 * (ion + ion.T), 0, 0)
    return Model("spin-1", terms)


def ladder(rung: float, delta: float = 1, diagonal: float = 0, h: float = 0) -> Model:
    terms = xxz(rung, delta) + xxz(1, delta, 0, 2) + xxz(1, delta, 1, 3)
    terms += xxz(diagonal, delta, 0, 3) + xxz(diagonal, delta, 1, 2)
    return Model("ladder", terms + field([0, 0, h]) + field([0, 0, h], 1), cell=2, merged=1)


def ladder_rung(rng: Rng, case: int) -> Model:
    return ladder(-rng.uniform(1, 4) if case % 2 else rng.uniform(0.6, 3))


def ladder_xxz(rng: Rng, case: int) -> Model:
    if case == 1:
        return ladder(sign(rng) * rng.uniform(0.5, 1.5), rng.uniform(1.8, 3))._replace(merged=2)
    return ladder(rng.uniform(1, 3), rng.uniform(0, 1.2))


def ladder_diagonal(rng: Rng, case: int) -> Model:
    """Rung singlets, or the Haldane phase, away from the transition between them."""
    if case == 1:
        return ladder(rng.uniform(-0.5, 0.6), diagonal=rng.uniform(0.6, 1))
    return ladder(rng.uniform(1.4, 3), diagonal=rng.uniform(-0.4, 0.6))


def ladder_field(rng: Rng, case: int) -> Model:
    """The gap at zero field is between 0.4 and 1 times the rung. Saturation is at rung + 2."""
    rung = rng.uniform(1, 3)
    if case == 1:
        return ladder(rung, h=rung + rng.uniform(0, 1.8))._replace(merged=2, gapless=True)
    return ladder(rung, h=rung * rng.uniform(0.1, 0.45))


FAMILIES = {
    random_bond: 32,
    random_second: 20,
    annni: 12,
    xyz_field: 14,
    tilted_ising: 8,
    j1_j2: 10,
    alternating: 10,
    single_ion: 16,
    biquadratic: 6,
    random_spin_one: 14,
    ladder_rung: 10,
    ladder_xxz: 6,
    ladder_diagonal: 6,
    ladder_field: 6,
}


def models() -> Iterator[tuple[str, bool, Model]]:
    for family, count in FAMILIES.items():
        for name, tuning, case, rng in draws(family.__name__, count):
            yield name, tuning, family(rng, case)
