"""Rings on chains with long periods, weak pinning terms, and couplings of very different sizes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
import exact
from helpers import XX, YY, ZZ, central_difference, chain
from reference import X, Z, kron

ONE, UP = np.eye(2), np.diag([1.0, 0])
ANNNI = [0 * Z, -ZZ, 0.7 * kron(Z, ONE, Z)]
"""Its ground state is ↑↑↓↓, and a domain of three costs 0.4."""


def ising_terms(field, *bonds):
    return [field * Z, *(j * kron(Z, *r * [ONE], Z) for r, j in enumerate(bonds))]


def classical(field, *bonds):
    """The least energy of all patterns of up to ten spins, and its period."""
    energies = []
    for n in range(1, 11):
        spins = 1 - 2 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)
        local = field + sum(j * np.roll(spins, r, axis=1) for r, j in enumerate(bonds, 1))
        energies.append((spins * local).mean(axis=1).min())
    return min(energies), 1 + int(np.argmax(np.isclose(energies, min(energies))))


def hard_core(v):
    return [X, v * kron(UP, UP)]


def without_neighbours(sites, bonds):
    """The levels of Σ X among the states in which no bond has both its sites up."""
    free = [s for s in range(2**sites) if not any(s >> i & s >> j & 1 for i, j in bonds)]
    return np.linalg.eigvalsh([[float((a ^ b).bit_count() == 1) for a in free] for b in free])


@pytest.mark.parametrize("sites", [5, 7, 8, 11, 12, 14, 16, 17])
@pytest.mark.filterwarnings("ignore:corejax")
def test_period_four_is_found_or_said_to_be_out_of_reach(sites):
    result = cj.solve(chain(ANNNI), cj.Rings(sites))
    assert result.status == (cj.Status.OK if sites >= 11 else cj.Status.NOT_CONVERGED)
    assert result.phase == (cj.Phase.ORDERED if sites >= 12 else cj.Phase.UNKNOWN)
    assert_allclose(result.energy, -0.7, atol=1e-11)
    assert abs(result.gap - 0.4) <= result.gap_error < (1e-6 if sites >= 12 else 10)


def test_small_terms_keep_the_period_under_jit_too():
    def solved(x):
        return cj.solve(chain([0.1 * Z, -ZZ + x * (XX + YY), ANNNI[2]]), cj.Rings(16))

    result = jax.jit(solved)(0.05)
    assert result.phase == cj.Phase.ORDERED and abs(result.energy + 0.700521) < 1e-6


@pytest.mark.slow
def test_solve_finds_the_period_by_itself():
    result = cj.solve(chain(ANNNI))
    assert result.phase == cj.Phase.ORDERED
    assert_allclose([result.energy, result.gap], [-0.7, 0.4], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("period", [5, 6])
def test_a_crystal_of_hard_rods(period):
    """One empty site too many costs 1 / period."""
    rods = [-UP, *(4 * kron(UP, *r * [ONE], UP) for r in range(period - 1))]
    result = cj.solve(chain(rods), cj.Rings(3 * period))
    assert result.phase == cj.Phase.ORDERED and result.gap_error < 0.1
    assert_allclose([result.energy, result.gap], [-1 / period, 1 / period], atol=1e-9)


@pytest.mark.slow
def test_both_magnetizations_of_a_pattern_count():
    """↑↑↓ and ↓↓↑ differ in their charge by a third of the ring."""
    terms = ising_terms(0, 0.85, 0.24, -0.77)
    result = cj.solve(
        cj.Hamiltonian.chain(terms, observables={"up": [Z], "down": [-Z]}), cj.Rings(18)
    )
    assert result.phase == cj.Phase.ORDERED
    assert_allclose(list(result.observables.values()), 1 / 3, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:corejax.*too wide")
def test_random_classical_chains_are_never_gapless_or_off(seed):
    couplings = np.random.default_rng(seed).uniform([-1, -1, 0, -1], 1)
    energy, period = classical(*couplings)
    for sites in (9, 13, 16):
        result = cj.solve(chain(ising_terms(*couplings)), cj.Rings(sites))
        assert result.phase in (0, cj.Phase.ORDERED if period > 1 else cj.Phase.DISORDERED)
        assert abs(result.energy - energy) <= result.energy_error


@pytest.mark.parametrize("field", [1e-4, -1e-4, 1e-9])
def test_a_pinning_field_selects_its_state(field):
    result = cj.solve(chain([field * Z - 0.8 * X, -ZZ], Z), cj.Rings(14))
    order = (1 - 0.8**2) ** (1 / 8)
    assert result.phase == cj.Phase.DISORDERED and "weak term" in result.message
    assert_allclose(result.observables["magnetization"], -np.sign(field) * order, atol=2e-4)
    energy = exact.xy_energy(1, 0.8) - abs(field) * order
    assert abs(result.energy - energy) <= result.energy_error < 2e-6
    # Two kinks of the mass 1 / 8 in a linear potential, by Airy's function.
    pair = 0.8 + 2.338 * (8 * (2 * field * order) ** 2) ** (1 / 3)
    assert abs(result.gap - pair) <= result.gap_error < 0.1


@pytest.mark.slow
def test_the_derivatives_of_a_pinned_state():
    def values(x):
        result = cj.solve(chain([1e-5 * Z - x * X, -ZZ], Z), cj.Rings(12))
        return jax.numpy.stack([result.energy, result.observables["magnetization"]])

    assert_allclose(jax.jacrev(values)(0.6), central_difference(values, 0.6, 1e-3), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("staggered", [1e-5, -1e-5, 0])
def test_a_staggered_field_on_a_cell_of_two_spins(staggered):
    order = (kron(Z, ONE) - kron(ONE, Z)) / 2
    cell = ZZ - 0.6 * (kron(X, ONE) + kron(ONE, X)) + staggered * order
    result = cj.solve(chain([cell, kron(ONE, Z, Z, ONE)], order), cj.Rings(8))
    assert result.phase == (cj.Phase.DISORDERED if staggered else cj.Phase.ORDERED)
    sign = -1 if staggered > 0 else 1
    assert_allclose(result.observables["magnetization"], sign * 0.64 ** (1 / 8), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("delta", [1e-5, -1e-5, 0])
def test_a_weak_dimerization_selects_its_dimers(delta):
    def exchange(i, j):
        parts = (X, np.array([[0, -1j], [1j, 0]]), Z)
        return sum(kron(*(s if n in (i, j) else ONE for n in range(4))) for s in parts).real / 4

    bond = (XX + YY + ZZ) / 4
    between = exchange(1, 2) + 0.51 * (exchange(0, 2) + exchange(1, 3))
    result = cj.solve(chain([(1 + delta) * bond, between], bond), cj.Rings(10))
    assert result.phase == (cj.Phase.DISORDERED if delta else cj.Phase.ORDERED)
    assert_allclose(result.observables["magnetization"], -0.75 * (delta > 0), atol=0.03)


@pytest.mark.parametrize("v", [1e8, 1e9])
def test_levels_under_a_hard_core(v):
    expected = without_neighbours(12, [(j, (j + 1) % 12) for j in range(12)])[:2]
    found = cj.levels(chain(hard_core(v)), 12, 2, periodic=True)
    assert_allclose(found.energies, expected, atol=1e-5)


@pytest.mark.slow
def test_a_torus_and_rings_under_a_hard_core():
    p = cj.sites.Pauli()
    here, right, above = ((1 + p.Z(*at)) / 2 for at in [(0, 0), (1, 0), (0, 1)])
    plane = cj.Hamiltonian.on(cj.lattices.square(), 1e8 * here * (right + above) + p.X(0, 0))
    bonds = [(j, k) for j in range(12) for k in ((j + 3) % 12, j - j % 3 + (j + 1) % 3)]
    found = cj.levels(plane, (4, 3), 2, periodic=True)
    assert_allclose(found.energies, without_neighbours(12, bonds)[:2], atol=1e-5)

    ground, first = without_neighbours(14, [(j, (j + 1) % 14) for j in range(14)])[:2]
    result = cj.solve(chain(hard_core(1e8)), cj.Rings(14))
    assert result.phase == cj.Phase.DISORDERED
    assert_allclose([result.energy, result.gap], [ground / 14, first - ground], atol=3e-4)


def test_couplings_that_are_lost_in_round_off_are_flagged():
    with pytest.warns(RuntimeWarning, match="lost beside the largest"):
        assert not cj.levels(chain(hard_core(1e13)), 12, 2, periodic=True).ok
    with pytest.warns(RuntimeWarning):
        assert not cj.solve(chain(hard_core(1e13)), cj.Rings(8)).ok


def test_levels_names_what_is_wrong_with_a_request():
    with pytest.raises(ValueError, match="only 1024 levels"):
        cj.levels(cj.models.heisenberg(), 10, 10**6)
    with pytest.raises(ValueError, match=r"size must be \(cells, cells\)"):
        cj.levels(cj.models.heisenberg(lattice=cj.lattices.square()), 4)
