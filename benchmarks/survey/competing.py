"""Chains with competing couplings, ground states of periods 3 to 6, and order pinned by a field."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from records import Answer, Case, Rng, any_axes, small_field
from spins import SpinModel, Term, X, Z, exchange, field, ising
from tori import lowest, matrix

SITE = [(0, 0)]


def _link(distance: int) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    return [((0, 0), (distance, 0))]


class Classical(NamedTuple):
    """H = Σ [h Z + Σ_r J_r Z Z(r)]."""

    h: float
    couplings: np.ndarray

    def terms(self) -> list[Term]:
        bonds = (ising(j, _link(r)) for r, j in enumerate(self.couplings, 1))
        return sum(bonds, field(Z, self.h, SITE))

    def ground_state(self) -> tuple[float, float, int]:
        """Energy, gap and period, by the transfer matrix at zero temperature.

        A configuration is a walk on the de Bruijn graph, whose nodes are windows of spins. The
        ground state is the cycle of least mean weight, and an excitation, a kink too, is a detour
        from it. The period is 0 if no symmetry relates the ground states.
        """
        reach = len(self.couplings)
        nodes, edges = 2**reach, np.arange(2 ** (reach + 1))
        spins = 1 - 2 * (edges[:, None] >> np.arange(reach + 1) & 1)
        weights = np.full((nodes, nodes), np.inf)
        weights[edges >> 1, edges % nodes] = spins[:, 0] * (self.h + spins[:, 1:] @ self.couplings)
        walks = [np.zeros(nodes)]
        for _ in range(nodes):
            walks.append((walks[-1][:, None] + weights).min(0))
        means = (walks[-1] - walks[:-1]) / np.arange(nodes, 0, -1)[:, None]
        energy = float(means.max(0).min())  # Karp's theorem.
        weights -= energy
        distance = np.where(np.eye(nodes), 0, weights)
        for via in range(nodes):
            distance = np.minimum(distance, distance[:, via, None] + distance[via])
        ground = weights + distance.T < 1e-9
        start = int(ground.any(1).argmax())
        cycle = distance[start] + distance[:, start] < 1e-9
        detours = distance[start, :, None] + weights + distance[:, start]
        gap, period, flipped = detours[detours > 1e-9].min(), int(cycle.sum()), nodes - 1 - start
        two_cycles = self.h == 0 and not cycle[flipped]
        if two_cycles:
            gap = min(gap, distance[start, flipped])
        return energy, float(gap), period * int(ground.sum() == period * (1 + two_cycles))

    def answer(self) -> Answer:
        energy, gap, _ = self.ground_state()
        error = 1e-12 * (1 + abs(energy))
        return Answer(energy, error, gap, error, "ordered", "transfer matrix")


def _drawn(draw: Callable[[], Classical], period: int, least_gap: float) -> Classical:
    while True:
        chain = draw()
        _, gap, found = chain.ground_state()
        if found == period and gap > least_gap:
            return chain


def _by_rings(chain: Classical, model: SpinModel) -> Answer:
    """For a classical chain with small quantum terms, whose ground states are all translates.

    A ring that does not fit the period holds a kink. The quantum terms have no positive entry, so
    the kink's band is lowest at zero momentum, which every ring has.
    """
    classical_energy, classical_gap, period = chain.ground_state()
    longest = 18 // period * period
    coarse, energy = (lowest(matrix(model, n))[0] / n for n in (longest - period, longest))

    def gaps(length: int) -> tuple[float, float]:
        """With the quantum terms, and without."""
        h = matrix(model, length)
        level = lowest(h, None if length % period else classical_gap / 4)[1]
        diagonal = h.diagonal() - length * classical_energy
        return level - length * energy, diagonal[diagonal > 1e-9].min()

    found = {length: gaps(length) for length in range(17 - period, 17)}
    best = min(found, key=found.__getitem__)
    shift, earlier = np.subtract(*found[best]), np.subtract(*gaps(best - period))
    # Rings that miss the classical gap are too short, and a local excitation may lie between their
    # momenta.
    missed = abs(min(classical for _, classical in found.values()) - classical_gap)
    error = 2 * abs(shift - earlier) + 2 * missed + abs(shift) * (best % period == 0) + 1e-4
    source = f"rings of up to {max(16, longest)} sites"
    return Answer(energy, abs(energy - coarse) + 1e-9, found[best][0], error, "ordered", source)


def _couplings(rng: Rng, reach: int) -> np.ndarray:
    return rng.normal(size=reach) / np.sqrt(np.arange(1, reach + 1))


def long_period(rng: Rng, case: int) -> Case:
    """Classical, of periods 3 to 6; then 3 and 5, where a small field picks the magnetization."""
    period, reach = [(3, 3), (4, 2), (5, 5), (6, 4), (3, 4), (5, 5)][case]
    h = small_field(rng) if case > 3 else 0
    chain = _drawn(lambda: Classical(h, _couplings(rng, reach)), period, 0.2)
    axes = any_axes(rng) if case in (1, 2, 4) else np.eye(3)
    return Case(SpinModel(chain.terms(), axes=axes), chain.answer)


def plateau(rng: Rng, case: int) -> Case:
    """Periods 3 to 6 in a field, with a weak transverse field or a weak exchange of spins."""
    period, reach = [(3, 2), (4, 3), (5, 4), (6, 4)][case]
    chain = _drawn(lambda: Classical(rng.uniform(0.1, 2), _couplings(rng, reach)), period, 0.4)
    weak = -chain.ground_state()[1] * rng.uniform(0.04, 0.12)
    quantum = exchange((weak / 2, weak / 2, 0), _link(1)) if case % 2 else field(X, weak, SITE)
    model = SpinModel(chain.terms() + quantum, axes=any_axes(rng) if case == 0 else np.eye(3))
    return Case(model, partial(_by_rings, chain, model))


def rydberg(rng: Rng, case: int) -> Case:
    """Σ [-n + (radius / r)^α n n(r)] less a constant: crystals of periods 3 to 6.

    The first two have a Rabi frequency.
    """
    period, power, reach = [(3, 6, 3), (4, 3, 5), (5, 6, 5), (6, 3, 5)][case]

    def draw() -> Classical:
        repulsion = (rng.uniform(1, period - 1) / np.arange(1, reach + 1)) ** power
        return Classical((repulsion.sum() - 1) / 2, repulsion / 4)

    chain = _drawn(draw, period, 0.05)
    if case > 1:
        return Case(SpinModel(chain.terms()), chain.answer)
    rabi = chain.ground_state()[1] * rng.uniform(0.2, 0.5)
    model = SpinModel(chain.terms() + field(X, -rabi / 2, SITE))
    return Case(model, partial(_by_rings, chain, model))


def _pinned_ising(g: float, h: float) -> Answer:
    """-Σ [ZZ + g X + h Z] for g < 1 and a small h > 0, from the free kinks of h = 0.

    The energy is of second order in h, through pairs of kinks. The gap is the lightest pair, bound
    by the reversed domain between them. The errors allow for four kinks and the next order.
    """
    k = np.pi * (np.arange(400) + 0.5) / 400
    kink, order = 2 * np.sqrt(1 + g**2 - 2 * g * np.cos(k)), (1 - g**2) ** (1 / 8)
    form_factor = order * 4 * g * np.sin(k) / kink**2
    second = h**2 * np.mean(form_factor**2 / kink) / 4
    distances = np.arange(1, len(k))
    waves = np.sqrt(2 / len(k)) * np.sin(np.outer(distances, k))
    pair = 2 * kink * waves @ waves.T + np.diag(2 * h * order * distances)
    return Answer(
        -kink.mean() / 2 - h * order - second,
        second * (0.01 + 2 * h / (1 - g) ** 2) + 1e-12,
        scipy.linalg.eigvalsh(pair)[0],
        h / (1 - g),
        "disordered",
        "free kinks in a small field",
    )


def pinned(rng: Rng, case: int) -> Case:
    """An Ising ferromagnet in a small field, or an antiferromagnet in a staggered one."""
    g, h = rng.uniform(0.2, 0.85), small_field(rng)
    if case % 2:
        terms = ising(1, [((0, 0), (0, 1)), ((0, 1), (1, 0))]) + field(X, -g, [(0, 0), (0, 1)])
        terms += field(Z, h, [(0, 0)]) + field(Z, -h, [(0, 1)])
    else:
        terms = ising(-1, _link(1)) + field(X, -g, SITE) + field(Z, h, SITE)
    axes = any_axes(rng) if case > 1 else np.eye(3)
    return Case(SpinModel(terms, axes=axes), partial(_pinned_ising, g, abs(h)))


FAMILIES = {long_period: 12, plateau: 8, rydberg: 8, pinned: 8}
