"""Chains that the Bethe ansatz solves: XXZ in a field, its fermions, and the Hubbard chain."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from free import legendre
from records import Answer, Problem, draws
from scipy.integrate import quad
from scipy.optimize import brentq, minimize_scalar
from scipy.special import digamma

import corejax as cj

SOURCE = "Bethe ansatz"


def _zero_field_energy(delta: float) -> float:
    if delta == 1:
        return 0.25 - np.log(2)
    if delta > 1:
        eta = np.arccosh(delta)
        decay = np.exp(-2 * eta * np.arange(1, 5000))
        return delta / 4 - np.sinh(eta) * (0.5 + 2 * np.sum(decay / (1 + decay)))
    gamma = np.arccos(delta)

    def integrand(x: float) -> float:
        return 1 - np.tanh(gamma * x) / np.tanh(np.pi * x)

    return delta / 4 - np.sin(gamma) * quad(integrand, 0, 20 / gamma, epsabs=1e-13, limit=200)[0]


def _spinon(delta: float) -> float:
    """The mass of a Néel kink, in a Poisson-summed form that is accurate close to Δ = 1."""
    eta = np.arccosh(delta)
    decay = np.exp(-(np.arange(200) + 0.5) * np.pi**2 / eta)
    return 2 * np.pi * np.sinh(eta) / eta * np.sum(decay / (1 + decay**2))


def _magnetized_energy(delta: float, field: float, nodes: int) -> float:
    """Magnons fill the rapidities at which their dressed energy is negative."""
    angle = np.arccosh(delta) if delta > 1 else np.arccos(delta)

    def kernel(n: int, x: np.ndarray) -> np.ndarray:
        if delta > 1:
            return np.sinh(n * angle) / (np.cosh(n * angle) - np.cos(2 * x)) / np.pi
        return np.sin(n * angle) / (np.cosh(2 * x) - np.cos(n * angle)) / np.pi

    def bare(x: np.ndarray) -> np.ndarray:
        return field - np.pi * np.sqrt(abs(1 - delta**2)) * kernel(1, x)

    def sea(edge: float) -> tuple[float, float]:
        x, w = (edge * part for part in legendre(nodes))
        dressed = np.linalg.solve(np.eye(nodes) + kernel(2, x[:, None] - x) * w, bare(x))
        return bare(edge) - kernel(2, edge - x) * w @ dressed, kernel(1, x) * w @ dressed

    edge = brentq(lambda edge: sea(edge)[0], 1e-9, np.pi / 2 if delta > 1 else 2 * angle)
    return delta / 4 - field / 2 + sea(edge)[1]


def xxz(delta: float, field: float = 0) -> Answer:
    """For H = Σ [Sx Sx + Sy Sy + Δ Sz Sz - field Sz], with a field that is not negative."""

    def exact(energy: float, gap: float, phase: str, error: float = 1e-12) -> Answer:
        return Answer(float(energy), float(error), float(gap), 1e-12 * bool(gap), phase, SOURCE)

    if delta < -1 and field == 0:  # A magnon, or a domain wall.
        return exact(delta / 4, min(-delta - 1, np.sqrt(delta**2 - 1) / 2), "ordered")
    if field > 1 + delta:
        return exact(delta / 4 - field / 2, field - 1 - delta, "disordered")
    if delta > 1 and field < 2 * _spinon(delta):  # A kink has spin 1/2.
        return exact(_zero_field_energy(delta), _spinon(delta) - field / 2, "ordered")
    if field == 0:
        return exact(_zero_field_energy(delta), 0, "gapless")
    coarse, fine = (_magnetized_energy(delta, field, nodes) for nodes in (80, 150))
    return exact(fine, 0, "gapless", abs(fine - coarse) + 1e-11)


def _lieb_wu(u: float, edge: float, nodes: int) -> tuple[float, float]:
    """The energy and density without magnetization, with momenta filled up to the edge."""
    k, w = (edge * part for part in legendre(nodes))
    x = 1j * (np.sin(k)[:, None] - np.sin(k)) / u
    kernel = (digamma(1 + x) - digamma(0.5 + x)).real / (np.pi * u)
    density = np.linalg.solve(np.eye(nodes) - np.cos(k)[:, None] * kernel * w, np.ones(nodes))
    return -np.cos(k) * w @ density / np.pi, w @ density / (2 * np.pi)


def hubbard(u: float, mu: float) -> Answer:
    """For hopping 1 and mu up to U/2. Spin is gapless at every filling."""

    def energy(edge: float, nodes: int = 50) -> float:
        kinetic, density = _lieb_wu(u, edge, nodes)
        return float(kinetic - mu * density)

    edge = minimize_scalar(energy, bounds=(0, np.pi), options={"xatol": 1e-7}).x
    coarse, fine = (min(energy(edge, nodes), energy(np.pi, nodes)) for nodes in (80, 150))
    return Answer(fine, abs(fine - coarse) + 1e-10, 0.0, 0.0, "gapless", SOURCE)


def build_xxz(delta: float, field: float) -> cj.Hamiltonian:
    s = cj.sites.Spin(1 / 2)
    bond = s.Sx(0) * s.Sx(1) + s.Sy(0) * s.Sy(1) + delta * s.Sz(0) * s.Sz(1)
    return cj.Hamiltonian.chain(bond - field * s.Sz(0) if field else bond)


def build_t_v(v: float, mu: float) -> cj.Hamiltonian:
    """Twice the XXZ chain with Δ = V/2 and field mu/2."""
    f = cj.sites.Fermion()
    hop = f.cdag(0) * f.c(1) + f.cdag(1) * f.c(0)
    return cj.Hamiltonian.chain(-hop + v * (f.n(0) - 0.5) * (f.n(1) - 0.5) - mu * (f.n(0) - 0.5))


def build_hubbard(u: float, mu: float) -> cj.Hamiltonian:
    e = cj.sites.Electron()
    hop = e.cdag_up(0) * e.c_up(1) + e.cdag_down(0) * e.c_down(1)
    return cj.Hamiltonian.chain(-hop - hop.dagger() + u * e.n_up(0) * e.n_down(0) - mu * e.n(0))


def chains() -> Iterator[Problem]:
    ranges = [(-1, 1), (2, 5), (-2, -1), (1.3, 2), (-1, 1), (1, 5), (-1, 1), (-2, -1)]
    for name, tuning, case, rng in draws("xxz", 16):
        delta = 1.0 if name == "xxz/0" else rng.uniform(*ranges[case])
        yield Problem(name, "spin-1/2", tuning, partial(build_xxz, delta, 0), *xxz(delta))
    for name, tuning, case, rng in draws("xxz_field", 16):
        if case % 4 == 1:  # Saturated.
            delta = rng.uniform(-2, 2)
            field = max(1 + delta, 0) + rng.uniform(0.02, 1)
        elif case == 3:  # On the Néel plateau.
            delta = rng.uniform(2, 5)
            field = rng.uniform(0, 2) * _spinon(delta)
        else:
            delta = rng.uniform(-0.8, 3)
            field = rng.uniform(0.1, 1) * (1 + delta)
        build = partial(build_xxz, delta, field)
        yield Problem(name, "spin-1/2", tuning, build, *xxz(delta, field))
    for name, tuning, case, rng in draws("t_v", 10):
        v = rng.uniform(3, 8) if case % 2 else rng.uniform(-1.5, 2)
        mu = rng.uniform(0.1, 0.9) * (2 + v) if case > 1 else 0.0
        *numbers, phase, source = xxz(v / 2, mu / 2)
        build = partial(build_t_v, v, mu)
        yield Problem(name, "fermion", tuning, build, *(2 * x for x in numbers), phase, source)
    for name, tuning, case, rng in draws("hubbard", 8):
        u = rng.uniform(2, 10)
        doped = case == 3 or name == "hubbard/5"
        mu = rng.uniform(-1.2, 0.3) if doped else u / 2 * (1 if case == 0 else rng.uniform(0.93, 1))
        yield Problem(name, "fermion", tuning, partial(build_hubbard, u, mu), *hubbard(u, mu))
