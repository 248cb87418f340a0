"""Models and measures that several test files use."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from reference import X, Y, Z, kron, open_chain, random_hermitian

PLATFORM = jax.default_backend()
PAPER = cj.Scheme(block=3, keep=2, range=3)
QUICK = cj.Scheme(block=3, keep=2, range=2)
XX, YY, ZZ = kron(X, X), kron(Y, Y).real, kron(Z, Z)


def slow_but(quick, cases):
    """The values of a parameter, of which only one is in the quick set."""
    return [pytest.param(case, marks=() if case == quick else pytest.mark.slow) for case in cases]


def chain(terms, observable=X):
    """A chain of the same pytree structure as the Ising model, so that it shares its program."""
    return cj.Hamiltonian.chain(terms, observables={"magnetization": [observable]})


def numbers(result):
    return result.energy, result.gap, result.observables["magnetization"]


def rotated(terms, unitary):
    frames = [kron(*[unitary] * k) for k in range(1, len(terms) + 1)]
    return [u @ term @ u.conj().T for u, term in zip(frames, terms, strict=True)]


def random_gapped_terms(seed, complex_=True):
    """A field with weak random terms: no symmetry, and far from any transition."""
    rng = np.random.default_rng(seed)
    return [
        -Z + 0.1 * random_hermitian(rng, 2, complex_),
        0.12 * random_hermitian(rng, 4, complex_),
    ]


def chain_spectrum(terms, sites):
    """The levels of an open chain, which no choice of the sites' basis affects."""
    return np.linalg.eigvalsh(open_chain([np.asarray(term) for term in terms], sites))


def same_levels(matrix, expected):
    assert_allclose(np.linalg.eigvalsh(matrix), np.linalg.eigvalsh(expected), atol=1e-11)


def spin_one_bond():
    raising, sz = np.diag([2**0.5] * 2, 1), np.diag([1.0, 0.0, -1.0])
    return (kron(raising, raising.T) + kron(raising.T, raising)) / 2 + kron(sz, sz)


def central_difference(function, x, step):
    return (np.asarray(function(x + step)) - np.asarray(function(x - step))) / (2 * step)
