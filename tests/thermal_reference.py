"""ln Z per site of infinite lattices, by methods that share nothing with the library.

Each function takes β, and the field h of a term -h O where it has one.
"""

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

NAMES = "free_energy", "energy", "entropy", "heat_capacity", "mean", "susceptibility"
_STEP = 5e-3
"""Of the five-point differences. Their error is then about 1e-9, from either side."""
_FIRST, _SECOND = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12


def thermodynamics(log_z, temperature, has_field=True):
    """The `NAMES`, of which the last two are NaN without a field."""
    beta, steps = 1 / temperature, _STEP * np.arange(-2, 3)
    by_beta = np.array([log_z(beta * (1 + x), 0) for x in steps])
    log, slope = by_beta[2], _FIRST @ by_beta / _STEP
    by_field = np.array([log_z(beta, x / beta) if has_field else np.nan * log for x in steps])
    return np.array(
        [
            -log / beta,
            -slope / beta,
            log - slope,
            _SECOND @ by_beta / _STEP**2,
            _FIRST @ by_field / _STEP,
            beta * (_SECOND @ by_field) / _STEP**2,
        ]
    )


def angles(dimensions, count):
    return 2 * np.pi * (np.indices(dimensions * [count]).reshape(dimensions, -1).T + 0.5) / count


def bloch_matrices(bonds, hoppings, onsite, k):
    """Of Σ t c†(a) c(b) + h.c. A position is its cell and then, if there are several, its site."""
    dimensions = k.shape[1]
    matrices = np.zeros((len(k), len(onsite), len(onsite)), complex)
    for (a, b), t in zip(bonds, hoppings, strict=True):
        phases = np.exp(1j * k @ np.subtract(b, a)[:dimensions])
        matrices[:, sum(a[dimensions:]), sum(b[dimensions:])] += t * phases
    return matrices + matrices.conj().mT + np.diag(onsite)


def free_fermions(bonds, hoppings, onsite, dimensions, count):
    """O is the number."""
    levels = np.linalg.eigvalsh(bloch_matrices(bonds, hoppings, onsite, angles(dimensions, count)))
    return lambda beta, h: np.logaddexp(0, -beta * (levels - h)).mean()


def xy_chain(x, y, field, count=2000):
    """H = -Σ (x XX + y YY + field Z), in Pauli matrices. O is Z."""
    k = angles(1, count)

    def log_z(beta, h):
        half = beta * np.hypot(field + h - (x + y) * np.cos(k), (x - y) * np.sin(k))
        return np.logaddexp(half, -half).mean()

    return log_z


def triangular_ising(couplings, count=256):
    """H = -Σ J ZZ along three directions, after Houtappel. With one J of 0 it is Onsager's."""
    a, b = angles(2, count).T

    def log_z(beta, _):
        c, s = np.cosh(2 * beta * np.array(couplings)), np.sinh(2 * beta * np.array(couplings))
        waves = s @ np.cos([a, b, a + b])
        return np.log(2) + np.log(c.prod() + s.prod() - waves).mean() / 2

    return log_z


def kagome_ising(coupling, count=256):
    """H = -J Σ ZZ, after Kano and Naya."""
    a, b = angles(2, count).T

    def log_z(beta, _):
        z, waves = np.exp(4 * beta * coupling), np.cos([a, b, a + b]).sum(axis=0)
        inside = (z**4 + 18 * z**2 + 24 * z + 21 - 4 * (z + 1) * (z - 1) ** 2 * waves) / z
        return np.log(inside).mean() / 6

    return log_z


def _largest(step, size):
    operator = scipy.sparse.linalg.LinearOperator((size, size), step, dtype=float)
    values = scipy.sparse.linalg.eigs(operator, 1, which="LR", v0=np.ones(size), ncv=12, tol=1e-14)
    return values[0][0].real


def classical_square(along, across, onsite, observable, width):
    """On a cylinder, by its transfer matrix. The bonds are tables of energies."""
    d = len(onsite)
    states = np.indices(width * [d]).reshape(width, -1)
    ring = (across[states, np.roll(states, 1, 0)] + onsite[states]).sum(axis=0)

    def log_z(beta, h):
        weights = np.exp(-beta * (ring - h * observable[states].sum(axis=0)))

        def step(vector):
            for _ in range(width):
                vector = vector.reshape(d, -1).T @ np.exp(-beta * along)
            return weights * vector.ravel()

        return np.log(_largest(step, d**width)) / width

    return log_z


def quantum_chain(bond, observable, slices):
    """By Suzuki's quantum transfer matrix, whose error is a series in 1 / slices². All is real."""
    d = len(observable)

    def log_z(beta, h):
        field = h * (np.kron(observable, np.eye(d)) + np.kron(np.eye(d), observable)) / 2
        gate = scipy.linalg.expm(-beta / slices * (bond - field)).reshape(d, d, d, d)
        across = gate.transpose(0, 2, 1, 3).reshape(d * d, d * d)

        def step(vector):
            for _ in range(slices):
                vector = vector.reshape(d * d, -1).T @ across
            return vector.reshape(d, -1).T.ravel()

        # The step also moves by one slice in time, which leaves the leading state alone.
        return np.log(_largest(step, d ** (2 * slices)))

    return log_z


def without_slices(bond, observable, temperature, slices):
    """The `thermodynamics` of a `quantum_chain`, extrapolated; and the error of that."""
    every = [thermodynamics(quantum_chain(bond, observable, n), temperature) for n in slices]
    x = 1 / np.square(slices)
    whole, rough, rougher = (np.polyfit(x[i:], every[i:], len(x) - 1 - i)[-1] for i in range(3))
    # The last change can be small by accident, so the one before counts too.
    return whole, np.abs(whole - rough) + np.abs(rough - rougher) / 5
