"""The lowest levels of a cluster in place of all, against NumPy and against the whole spectrum."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._kernel.eigensolver import solve_in_sectors
from corejax._kernel.low_remnants import find_low_remnants
from corejax._kernel.remnants import find_remnants
from corejax._kernel.sectors import components, sectors_of
from corejax._kernel.tridiagonal import lowest_pairs
from corejax._lattices.lattice import CHAIN, point_group_of
from corejax._lattices.point_group import action_of
from corejax._operators.mirror import find_mirror
from corejax._operators.terms import sparse_rows
from helpers import XX, YY, ZZ, random_gapped_terms
from reference import X, Z, kron, open_chain, random_isometry

pytestmark = pytest.mark.usefixtures("on_the_cpu")
pairs = jax.jit(lowest_pairs, static_argnums=(2, 4))


@pytest.mark.slow
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("spacing", [1e-2, 1e-7, 1e-11, 0])
def test_a_chosen_spectrum(spacing, complex_):
    rng = np.random.default_rng(0)
    levels = np.append([-0.9, *-0.8 + spacing * np.arange(5)], np.linspace(-0.5, 1, 54))
    basis = np.linalg.qr(
        rng.normal(size=(60, 60)) + (1j * rng.normal(size=(60, 60)) if complex_ else 0)
    )[0]
    matrix = basis * levels @ basis.conj().T
    found = pairs(matrix, 60, 10, np.float64(1.5), 1e-14)
    # Levels too close to locate apart may end the part that is vouched for.
    count = np.sum(levels < found.limit)
    assert count == 9 or (spacing == 1e-11 and 1 <= count < 9)
    assert_allclose(found.energies[:count], levels[:count], atol=1e-14)
    vectors = found.vectors[:count].T
    assert_allclose(matrix @ vectors, vectors * levels[:count], atol=1e-13)
    assert_allclose(vectors.conj().T @ vectors, np.eye(count), atol=1e-13)
    assert_allclose(found.highest, 1, atol=1e-8)


@jax.jit
def both(terms, kept):
    patch, action = CHAIN.box([9], 2), action_of(CHAIN.first(2), point_group_of(CHAIN.lattice)[1])
    rows, mirror = (
        sparse_rows(patch, terms),
        find_mirror(terms, action, None, True).on(patch.mirror),
    )
    sectors = sectors_of(rows, components(rows, mirror.images), mirror)
    low, proven = find_low_remnants(sectors, kept, 0.2, (512, 272, 136))
    whole = find_remnants(solve_in_sectors(sectors, (512, 136)), kept, 0.2)
    views = [(r.levels.states @ r.triangulated.T, r.refused, r.smooth) for r in (low, whole)]
    return proven, *views


def products(terms, columns):
    return kron(*3 * [np.linalg.eigh(open_chain(terms, 3))[1][:, columns]])


@pytest.mark.parametrize(
    "terms",
    [
        [-Z, -0.4 * XX],
        [-Z, -2 * XX - 0.5 * YY],
        [-Z, -1e-3 * XX],
        [-Z - 0.3 * X, -0.3 * XX],
        [-Z, -0.2 * (XX + YY) + 0.1 * ZZ + 0.1 * kron(Z, np.eye(2))],
        [term.real for term in random_gapped_terms(1, False)],
    ],
    ids=["disordered", "ordered", "narrow bands", "mirror alone", "charge alone", "no symmetry"],
)
def test_the_lowest_levels_give_the_same_dressed_states(terms):
    proven, low, whole = both(cj.Hamiltonian.chain(terms).terms, products(terms, [0, 1]))
    assert proven
    for found, expected in zip(low, whole, strict=True):
        assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_what_is_proven_is_right_and_high_remnants_are_not_proven(seed):
    rng = np.random.default_rng(seed)
    field, x, y, z = rng.normal(size=4) * (rng.random(4) < 0.8)
    terms = [(0.1 + field) * Z, (0.1 + x) * XX + y * YY + z * ZZ]
    given = cj.Hamiltonian.chain(terms).terms
    proven, low, whole = both(given, products(terms, [0, 1]))
    assert not proven or all(np.allclose(a, b, atol=1e-7) for a, b in zip(low, whole, strict=True))
    assert not both(given, products(terms, [0, 7]))[0]
    assert not both(given, random_isometry(rng, 512, 8).real)[0]
