"""Exact solutions of chains, for tests and benchmarks. It shares no code with the library."""

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg


def ring(terms, sites):
    """The energy per site and the gap of a closed chain of spins 1/2."""
    shift = np.arange(2**sites).reshape(2, -1).T.ravel()
    part = sum(
        scipy.sparse.kron(t, scipy.sparse.identity(2**sites // len(t))) for t in terms
    ).tocsr()
    total = 0 * part
    for _ in range(sites):
        total, part = total + part, part[shift][:, shift]
    start = np.random.default_rng(0).normal(size=2**sites)
    levels = np.sort(scipy.sparse.linalg.eigsh(total, 3, which="SA", tol=1e-6, v0=start)[0])
    return levels[0] / sites, levels[1] - levels[0]


def xy_energy(anisotropy, field):
    """Free fermions."""

    def level(k):
        return np.hypot(field - np.cos(k), anisotropy * np.sin(k))

    return -scipy.integrate.quad(level, 0, np.pi, epsabs=1e-13, limit=200)[0] / np.pi


def xxz_energy(delta):
    """The Bethe ansatz, for Δ > -1."""
    if delta == 1:
        return 0.25 - np.log(2)
    if delta > 1:
        eta = np.arccosh(delta)
        decay = np.exp(-2 * eta * np.arange(1, 2000))
        return delta / 4 - np.sinh(eta) * (0.5 + 2 * np.sum(decay / (1 + decay)))
    gamma = np.arccos(delta)

    def integrand(x):
        return np.sinh((np.pi - gamma) * x) / (np.sinh(np.pi * x) * np.cosh(gamma * x))

    return delta / 4 - np.sin(gamma) * scipy.integrate.quad(integrand, 0, 60, epsabs=1e-13)[0]
