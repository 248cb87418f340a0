"""Connected sets, their graphs and their weights, against counts and brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import corejax as cj
from corejax._lattices.connected import Link, clusters_of
from corejax._lattices.lattice import links_of
from corejax._lattices.units import shares_corners, shortest_loop
from helpers import slow_but

L = cj.lattices
COUNTS = {
    "square": (36446, [1, 1, 1, 3, 4, 10, 19, 51, 112, 300]),
    "triangular": (16689, [1, 1, 2, 4, 8, 22, 54, 156]),
    "honeycomb": (39169, [1, 1, 1, 2, 2, 5, 7, 15, 26, 59, 113, 258]),
    "kagome": (22074, [1, 1, 2, 2, 4, 7, 12, 22, 45, 88]),
    "cubic": (23502, [1, 1, 1, 3, 4, 12, 25]),
}


def network_of(lattice, colours=None):
    singles = [Link((lattice.point(site),), (0,)) for site in lattice.sites]
    pairs = zip(links_of(lattice), colours or itertools.repeat((0, 0)), strict=False)
    return (*singles, *itertools.starmap(Link, pairs))


@pytest.mark.parametrize("name", slow_but("kagome", COUNTS))
def test_sets_and_graphs_are_as_many_as_an_independent_program_counts(name):
    sets, graphs = COUNTS[name]
    found = clusters_of(network_of(getattr(L, name)()), len(graphs))
    assert len(found[-1].numbers) == sets
    # Two labellings of one graph can stay apart, which only costs time.
    twice = np.subtract([own.kinds for own in found], graphs)
    assert twice.min() == 0 and twice.sum() <= 1


@pytest.mark.parametrize(
    ("name", "neighbours", "triangles"),
    [("fcc", 12, 8), ("bcc", 8, 0), ("pyrochlore", 6, 2), ("shastry_sutherland", 5, 1)],
)
def test_lattices_have_their_neighbours_and_triangles(name, neighbours, triangles):
    lattice = getattr(L, name)()
    triples = clusters_of(network_of(lattice), 3)[-1]
    bonds = (triples.graphs[1].colours >= 0).sum(axis=1)[triples.numbers]
    assert 2 * len(lattice.bonds) == neighbours * len(lattice.basis)
    assert np.sum(bonds == 3) == triangles * len(lattice.basis)


@given(st.lists(st.tuples(*2 * [st.integers(0, 2)]), min_size=3, max_size=3), st.integers(3, 5))
def test_the_weights_count_each_block_and_each_bond_once(kinds, largest):
    """A bond of the kind (a, b) is one of (b, a) when seen from its other end."""
    colours = [(3 * a + b, 3 * b + a) for a, b in kinds]
    blocks, bonds = 0, np.zeros(9)
    for own in clusters_of(network_of(L.triangular(), colours), largest):
        weights, listed = own.weights(largest), own.graphs[1].colours[own.numbers]
        blocks += own.size * weights.sum()
        bonds += weights @ (listed[..., None] == np.arange(9)).sum(axis=1)
    expected = np.bincount([x for pair in colours for x in pair], minlength=9).reshape(3, 3)
    assert blocks == 1
    assert (bonds.reshape(3, 3) + bonds.reshape(3, 3).T == expected).all()


@pytest.mark.parametrize(
    ("name", "corners", "graphs"),
    [
        ("kagome", 3, [1, 1, 1, 1, 2]),
        ("pyrochlore", 4, [1, 1, 1, 1, 2]),
        ("square", 2, [1, 1, 1, 2, 4]),
    ],
)
def test_units_are_the_simplices_and_make_the_trees_and_loops_that_fit(name, corners, graphs):
    found = clusters_of(network_of(getattr(L, name)()), 4, "units")
    distinct = {(own.size, *x) for own in found for x in zip(own.members, own.numbers, strict=True)}
    assert found[1].size == corners
    assert np.bincount([members for _, members, _ in distinct]).tolist() == graphs


def test_the_shortest_loops_of_units_and_the_lattices_that_share_corners():
    known = {"kagome": (6, 3), "pyrochlore": (6, 4), "triangular": (3, 0), "square": (4, 0)}
    for name, expected in known.items():
        shapes = tuple(link.blocks for link in network_of(getattr(L, name)()))
        assert (shortest_loop(shapes), shares_corners(shapes)) == expected


@pytest.mark.parametrize("name", ["kagome", "triangular", "shastry_sutherland", "fcc"])
def test_units_count_each_block_and_each_bond_once(name):
    lattice = getattr(L, name)()
    count = len(lattice.bonds)
    clusters = clusters_of(network_of(lattice, [(i, i) for i in range(count)]), 3, "units")
    for largest in 1, 2, 3:
        blocks, bonds = np.zeros(len(lattice.basis)), np.zeros(count)
        for own in clusters:
            weights, listed = own.weights(largest), own.graphs[1].colours[own.numbers]
            blocks += weights @ (own.blocks[..., -1:] == np.arange(len(blocks))).sum(axis=1)
            bonds += weights @ (listed[..., None] == np.arange(count)).sum(axis=1)
        assert (blocks == 1).all() and (bonds == 1).all()


def test_each_set_has_the_bonds_of_its_graph():
    network = network_of(L.kagome(), [(0, 1), (2, 2), (1, 0), (0, 1), (3, 3), (2, 2)])
    colour = {link.blocks: link.colours for link in network}
    own = clusters_of(network, 5)[-1]
    for blocks, number in zip(own.blocks, own.numbers, strict=True):
        expected = set()
        for i, j in itertools.permutations(range(5), 2):
            shape = tuple(map(tuple, (blocks[[i, j]] - [*blocks[i, :-1], 0]).tolist()))
            if shape in colour:
                expected.add((min(i, j), max(i, j), colour[shape][i > j]))
        listed = np.c_[own.graphs[1].places[number], own.graphs[1].colours[number]].tolist()
        assert {tuple(row) for row in listed if row[2] >= 0} == expected
