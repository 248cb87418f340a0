"""Seeded random chains with each kind of symmetry, in plain NumPy."""

import itertools

import numpy as np

from helpers import rotated, spin_one_bond
from reference import X, Y, Z, kron, random_hermitian


def _random(rng, d, lengths=2, complex_=False):
    return [random_hermitian(rng, d**k, complex_) for k in range(1, lengths + 1)]


def _conserving(terms, charges, order=10**6):
    def kept(term, sites):
        total = np.sum(list(itertools.product(charges, repeat=sites)), axis=1)
        return term * ((total[:, None] - total) % order == 0)

    return [kept(term, sites) for sites, term in enumerate(terms, 1)]


def _invariant(terms, unitary):
    return [a + b for a, b in zip(terms, rotated(terms, unitary), strict=True)]


def _mirrored(terms, unitary=None):
    d = len(terms[0])
    orders = (np.arange(d**k).reshape(k * [d]).T.ravel() for k in range(1, len(terms) + 1))
    images = [term[np.ix_(order, order)] for term, order in zip(terms, orders, strict=True)]
    images = images if unitary is None else rotated(images, unitary)
    return [a + b for a, b in zip(terms, images, strict=True)]


def _without_frustration(terms):
    return [np.diag(term.diagonal()) - np.abs(term - np.diag(term.diagonal())) for term in terms]


def _spin_half(rng, twist=0):
    bond = (kron(X, X) + kron(Y, Y) + kron(Z, Z)).real
    left, right = kron(bond, np.eye(2)), kron(np.eye(2), bond)
    three = rng.normal() * (left @ right + right @ left) + twist * (left @ right - right @ left)
    return [np.zeros((2, 2)), bond, three / 10]


def _spin_one(rng):
    return [
        np.zeros((3, 3)),
        spin_one_bond() + rng.normal() / 3 * spin_one_bond() @ spin_one_bond(),
    ]


MODELS = {
    "none": lambda rng: _random(rng, 2),
    "none, complex": lambda rng: _random(rng, 2, 3, True),
    "U(1)": lambda rng: _conserving(_random(rng, 2, 3, True), [0, 1]),
    "two U(1)": lambda rng: _conserving(_random(rng, 3), [0, 1, 100]),
    "Z2": lambda rng: _conserving(_random(rng, 2), [0, 1], 2),
    "Z3": lambda rng: _conserving(_random(rng, 3, 2, True), [0, 1, 2], 3),
    "Z3 and conjugation": lambda rng: _invariant(
        _conserving(_random(rng, 3), [0, 1, 2], 3), np.eye(3)[[0, 2, 1]]
    ),
    "flip": lambda rng: _invariant(_random(rng, 2), X),
    "flip with signs": lambda rng: _invariant(_random(rng, 2, 3), X @ Z),
    "mirror": lambda rng: _mirrored(_random(rng, 2, 3)),
    "mirror with signs": lambda rng: _mirrored(_random(rng, 2), Z),
    "mirror times flip": lambda rng: _mirrored(_random(rng, 2), X),
    "U(1), flip and mirror": lambda rng: _mirrored(
        _invariant(_conserving(_random(rng, 2, 3), [0, 1]), X)
    ),
    "negative hops": lambda rng: _without_frustration(
        _mirrored(_invariant(_conserving(_random(rng, 2), [0, 1]), X))
    ),
    "negative hops, spin 1": lambda rng: _without_frustration(
        _mirrored(_invariant(_conserving(_random(rng, 3), [0, 1, 2]), np.eye(3)[::-1]))
    ),
    "negative hops, Z2": lambda rng: _without_frustration(
        _mirrored(_conserving(_random(rng, 2), [0, 1], 2))
    ),
    "SU(2)": _spin_half,
    "SU(2), complex": lambda rng: _spin_half(rng, 1j * rng.normal()),
    "SU(2), spin 1": _spin_one,
    "classical": lambda rng: [np.diag(term.diagonal()) for term in _random(rng, 2)],
}


def random_model(name, seed=0):
    """The terms, and a direction in which to change them that has no symmetry."""
    rng = np.random.default_rng(seed)
    terms = MODELS[name](rng)
    complex_ = any(map(np.iscomplexobj, terms))
    terms = [term.astype(complex if complex_ else float) for term in terms]
    return terms, _random(rng, len(terms[0]), len(terms), complex_)
