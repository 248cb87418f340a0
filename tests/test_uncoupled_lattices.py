"""Lattices whose bonds do not span them: uncoupled chains, layers and dimers."""

import itertools

import numpy as np
import pytest

import corejax as cj
from corejax._lattices.lattice import point_group_of

Lattice, S = cj.lattices.Lattice, cj.sites.Spin(1 / 2).S
LAYER = [((0, 0, 0), (1, 0, 0)), ((0, 0, 0), (0, 1, 0))]
# Each with the order of its point group.
CASES = {
    "chains": (Lattice(np.eye(2), [((0, 0), (1, 0))]), 4),
    "diagonal chains": (Lattice(np.eye(2), [((0, 0), (1, 1))]), 4),
    "oblique chains": (Lattice([[1, 0], [0.3, 1]], [((0, 0), (1, 0))]), 2),
    "dimers": (Lattice(2 * np.eye(2), [((0, 0, 0), (0, 0, 1))], [[0, 0], [1, 0]]), 4),
    "stacked dimers": (Lattice(np.eye(2), [((0, 0, 0), (0, 0, 1))], [[0, 0], [0, 0]]), 8),
    "layers": (Lattice(np.eye(3), LAYER), 16),
    "chains in space": (Lattice(np.eye(3), LAYER[:1]), 16),
}


@pytest.mark.parametrize("name", CASES)
def test_the_point_group_is_closed_and_the_formula_has_the_coupling(name):
    lattice, order = CASES[name]
    group = {element.matrix for element in point_group_of(lattice)}
    products = {tuple(map(tuple, np.matmul(*pair))) for pair in itertools.product(group, repeat=2)}
    assert products == group and len(point_group_of(lattice)) == order
    h = cj.Hamiltonian.on(lattice, 0.7 * sum(S(*a) @ S(*b) for a, b in lattice.bonds))
    assert list(h.formula().couplings.values()) == pytest.approx([0.7])
