"""The evidence against which a solution is held: product states, bounds, spirals and tori."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import corejax as cj
from classical_spins import Spins, random_spins
from corejax._evidence import tori
from corejax._evidence.bounds import evidence_from
from corejax._expansion.phases import symmetric_of
from corejax._expansion.problem import plan_of, problem_of
from corejax._lattices.supercells import Supercell, supercells
from corejax._operators.hamiltonian import geometry_of
from corejax._solve.cross_checks import CrossChecks
from helpers import slow_but

SQUARE, TRIANGULAR = cj.lattices.square(), cj.lattices.triangular()
BONDS = {"chain": [(1,), (2,)], "square": [(1, 0), (0, 1)], "triangular": [(1, 0), (0, 1), (1, -1)]}
LATTICES = {"chain": None, "square": SQUARE, "triangular": TRIANGULAR}


def test_supercells_are_as_many_as_the_divisors_say():
    assert [len(supercells(2, n)) for n in range(1, 7)] == [1, 3, 4, 7, 6, 12]
    assert [len(supercells(3, n)) for n in range(1, 5)] == [1, 7, 13, 35]


@given(st.sampled_from(supercells(3, 6)), st.lists(st.integers(-9, 9), min_size=6, max_size=6))
def test_a_cell_and_its_copies_have_one_number(cell, numbers):
    point, shift = np.reshape(numbers, (2, 3))
    assert cell.number(point + shift @ cell.vectors) == cell.number(point)
    assert sorted(cell.number(cell.cells + point)) == list(range(6))


@pytest.mark.parametrize("kind", slow_but("triangular", LATTICES))
def test_the_best_product_state_is_that_of_scipy_and_the_bounds_hold_a_torus(kind):
    for seed in range(4):
        model = random_spins(np.random.default_rng(seed), LATTICES[kind], BONDS[kind])
        checks = CrossChecks.of(h := model.build())
        # A fixed number of steps leaves flat valleys unfinished.
        assert_allclose(checks.evidence.upper, model.best_product_energy(2), atol=2e-3)
        size = (3, 3) if model.lattice else 9
        assert checks.evidence.lower <= cj.levels(h, size, periodic=True).energies[0] / 9


def symmetric_state(h):
    """Its energy, and whether it has rivals."""
    plan = plan_of(h, cj.Expansion(9))
    problem = problem_of(plan.layout, h, {})
    found = symmetric_of(plan.of_any_size, problem.operators)
    return problem.constant + problem.scale * found.energy, found.has_rivals


def test_no_search_is_needed_above_the_mean_field_transition():
    rivals = [symmetric_state(cj.models.transverse_ising(x, lattice=SQUARE))[1] for x in (3.9, 4.1)]
    assert rivals == [True, False]


def test_scipy_finds_nothing_below_a_state_that_is_proved_lowest():
    rng, proved = np.random.default_rng(0), 0
    for field in np.linspace(1, 30, 12):
        exchange = {step: rng.normal(size=(3, 3)) * np.eye(3) for step in BONDS["triangular"]}
        model = Spins(TRIANGULAR, field * np.array([0.6, 0, 0.8]), exchange)
        energy, has_rivals = symmetric_state(model.build())
        if not has_rivals:
            proved += 1
            assert_allclose(energy, model.best_product_energy(1), atol=1e-9)
    assert 3 < proved < 11


def test_no_product_state_lies_below_the_classical_bound_which_a_strong_field_makes_tight():
    rng, tight = np.random.default_rng(1), 0
    for field in np.linspace(1, 30, 8):
        exchange = {step: np.diag(rng.normal(size=3)) for step in BONDS["triangular"]}
        model = Spins(TRIANGULAR, field * np.array([0, 0, 1]), exchange)
        h, best = model.build(), model.best_product_energy(2)
        bound = evidence_from(geometry_of(h).first(len(h.terms)), h.terms, None, None).upper
        assert bound <= best + 1e-9
        tight += bound > best - 1e-9
    assert 2 < tight < 8


def test_product_states_of_fermions_have_a_parity():
    """Unlike hard-core bosons, they gain nothing from hopping."""
    f = cj.sites.Fermion()
    hop = f.cdag(0) * f.c(1)
    h = cj.Hamiltonian.chain(-hop - hop.dagger() + 4 * f.n(0) * f.n(1) - 0.6 * f.n(0))
    assert_allclose(CrossChecks.of(h).evidence.upper, -0.3, atol=1e-9)


def test_a_spiral_of_long_pitch_is_found():
    """Its energy is -cos q - D sin q along x, and -1 along y."""
    twisted = -np.eye(3) + 0.05 * np.array([[0, 0, -1], [0, 0, 0], [1, 0, 0]])
    h = Spins(SQUARE, np.zeros(3), {(1, 0): twisted, (0, 1): -np.eye(3)}).build()
    energy, phases = CrossChecks.of(h).spiral
    assert_allclose(energy, -1 - np.hypot(1, 0.05), atol=1e-9)
    assert_allclose(abs(phases), [np.arctan(0.05), 0], atol=1e-5)


def test_tilted_tori_have_their_known_energies():
    model = CrossChecks.of(cj.models.heisenberg(lattice=TRIANGULAR)).model
    torus = tori.roundest_torus(model, 2**12, lambda _: True)
    assert torus == Supercell(((2, 2), (0, 6)))
    # Bernu, Lecheminant, Lhuillier and Pierre, Phys. Rev. B 50, 10048, to their four digits.
    assert_allclose(tori.ground_state(model, torus).energy, -0.6103, atol=1e-4)
    plain = cj.levels(cj.models.heisenberg(lattice=TRIANGULAR), (3, 4), periodic=True).energies[0]
    assert_allclose(tori.ground_state(model, Supercell(((3, 0), (0, 4)))).energy, plain / 12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:corejax")
@pytest.mark.parametrize(
    ("kind", "scheme"),
    [
        ("chain", cj.Rings(12)),
        ("chain", cj.Expansion(6)),
        ("chain", None),
        ("square", cj.Expansion(6)),
        ("triangular", cj.Expansion(6)),
        ("triangular", None),
    ],
)
def test_no_energy_that_is_ok_lies_above_the_best_product_state(kind, scheme):
    trusted = 0
    for seed in range(30 if scheme else 12):
        model = random_spins(np.random.default_rng([1, seed]), LATTICES[kind], BONDS[kind])
        result = cj.solve(model.build(), scheme, budget=None if scheme else 1)
        if result.ok:
            trusted += 1
            assert result.energy - result.energy_error <= model.best_product_energy() + 1e-12, seed
    assert trusted >= 6
