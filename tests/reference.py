"""CORE in plain NumPy, one dense eigh a cluster. It shares no code with the library.

The tests compare against it, and the benchmark uses it as its baseline.
"""

from functools import reduce

import numpy as np

X = np.array([[0.0, 1.0], [1.0, 0.0]])
Y = np.array([[0.0, -1j], [1j, 0.0]])
Z = np.diag([1.0, -1.0])
ONE = np.eye(2)


def kron(*matrices):
    return reduce(np.kron, matrices)


def ising_terms(lam):
    return [-np.cos(np.pi * lam / 2) * Z, -np.sin(np.pi * lam / 2) * kron(X, X)]


def random_hermitian(rng, n, complex_=True):
    a = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if complex_ else 0)
    return (a + a.conj().T) / 2


def random_isometry(rng, n, m, complex_=True):
    a = rng.normal(size=(n, m)) + (1j * rng.normal(size=(n, m)) if complex_ else 0)
    return np.linalg.qr(a)[0]


def random_chain(seed):
    """A field and a bond of similar size, real or complex, without any symmetry."""
    rng = np.random.default_rng(seed)
    onsite = random_hermitian(rng, 2, seed % 2)
    return [onsite, rng.choice([0.3, 0.6, 1]) * random_hermitian(rng, 4, seed % 2)]


def open_chain(terms, sites):
    """The matrix of every term that fits on an open chain."""
    d = len(terms[0])
    total = np.zeros((d**sites, d**sites), np.result_type(*terms))
    for k, term in enumerate(terms, 1):
        for first in range(sites - k + 1):
            left, right = d**first, d ** (sites - k - first)
            view = total.reshape(left, d**k, right, left, d**k, right)
            np.einsum("aibajb->abij", view)[...] += term
    return total


def contract(h, kept, operators=(), min_overlap=0.2, eigh=np.linalg.eigh):
    """Section II of the paper, level by level: (H, remnant energies, operators)."""
    energies, vectors = eigh(h)
    tolerance = 2e-12 * (energies[-1] - energies[0])
    edges = [0, *(np.flatnonzero(np.diff(energies) > tolerance) + 1), len(energies)]
    overlaps = kept.conj().T @ vectors
    free = np.eye(kept.shape[1])
    triangulated, remnant, levels = [], [], []
    while free.shape[1]:
        for start, stop in zip(edges, edges[1:], strict=False):
            u, sigma, vh = np.linalg.svd(free.conj().T @ overlaps[:, start:stop])
            rank = int(np.sum(sigma >= min_overlap))
            triangulated.append(free @ u[:, :rank])
            remnant.append(vectors[:, start:stop] @ vh[:rank].conj().T)
            levels += [energies[start]] * rank
            free = free @ u[:, rank:]
            if not free.shape[1]:
                break
        min_overlap /= 2
    xi, levels = np.hstack(triangulated), np.array(levels)
    dressed = np.hstack(remnant) @ xi.conj().T
    renormalized = [dressed.conj().T @ o @ dressed for o in operators]
    return (xi * levels) @ xi.conj().T, np.sort(levels), renormalized


def regroup(terms):
    """Move identity factors at either end of a term into the shorter terms."""
    d = len(terms[0])
    terms = [np.array(t, np.result_type(*(t.dtype for t in terms))) for t in terms]
    for k in range(len(terms) - 1, 0, -1):
        n = d**k
        part = np.trace(terms[k].reshape(n, d, n, d), axis1=1, axis2=3) / d
        terms[k] -= np.kron(part, np.eye(d))
        terms[k - 1] += part
        part = np.trace(terms[k].reshape(d, n, d, n), axis1=0, axis2=2) / d
        terms[k] -= np.kron(np.eye(d), part)
        terms[k - 1] += part
    return terms


def step(
    terms, observables, block, keep, reach, regrouped=True, min_overlap=0.2, kept=None, **solver
):
    """One step: the new terms, and the new terms of each observable."""
    tidy = regroup if regrouped else list
    operators = [tidy(o) for o in (terms, *observables)]
    if kept is None:
        kept = solver.get("eigh", np.linalg.eigh)(open_chain(operators[0], block))[1][:, :keep]
    connected = [[] for _ in operators]
    for blocks in range(1, reach + 1):
        h, *others = (open_chain(o, block * blocks) for o in operators)
        h, _, others = contract(h, kron(*[kept] * blocks), others, min_overlap, **solver)
        for shorter, whole in zip(connected, (h, *others), strict=True):
            shorter.append(whole - open_chain(shorter, blocks) if shorter else whole)
    new, *new_observables = (tidy(o) for o in connected)
    return new, new_observables


def flow(terms, observable, block=3, keep=2, reach=3, regrouped=True, min_overlap=0.2, **solver):
    """(energy, gap, observable, steps) of a two-state chain in a gapped phase.

    It stops when one field or one ferromagnetic bond is all that is left.
    """
    assert keep == 2
    energy, weight = 0.0, 1.0
    for steps in range(60):
        constants = [np.trace(t).real / len(t) for t in terms]
        energy += weight * sum(constants)
        terms = [t - c * np.eye(len(t)) for t, c in zip(terms, constants, strict=True)]
        if len(terms[0]) == 2 and (end := _fixed_point(regroup(terms))):
            gap, states = end
            value = max(_expectation(observable, s) for s in states)
            return energy + weight * _expectation(terms, states[0]), gap, weight * value, steps
        terms, (observable,) = step(
            terms, [observable], block, keep, reach, regrouped, min_overlap, **solver
        )
        weight /= block
    raise RuntimeError("no fixed point")


def _expectation(terms, state):
    products = [kron(*[state] * k) for k in range(1, len(terms) + 1)]
    return sum((p.conj() @ t @ p).real for p, t in zip(products, terms, strict=True))


def _fixed_point(terms, tolerance=5e-7):
    """(gap, ground states) if only a field along z, or a ferromagnetic bond, still acts."""
    splitting = (terms[0][1, 1] - terms[0][0, 0]).real
    if max(np.abs(t - np.diag(np.diag(t))).max() for t in terms) <= tolerance * splitting:
        # Diagonal terms on several sites may remain; flip one spin in a long enough chain.
        sites = 2 * len(terms) - 1
        energies = np.diag(open_chain(terms, sites)).real
        return energies[2 ** (sites // 2)] - energies[0], [ONE[0]]
    paulis = np.array([X, Y, Z])
    bond = np.einsum("aki,blj,ijkl->ab", paulis, paulis, terms[1].reshape(2, 2, 2, 2)).real / 4
    strengths, axes = np.linalg.eigh(bond)
    axis = np.tensordot(axes[:, 0], paulis, 1)
    rest = [terms[0], terms[1] - strengths[0] * kron(axis, axis), *terms[2:]]
    if max(np.abs(t).max() for t in rest) <= -2 * tolerance * strengths[0]:
        return -2 * strengths[0], list(np.linalg.eigh(axis)[1].T)
    return None
