"""`solve` of a step: per original site, and with the step's error in its bars."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._step import patch_levels
from helpers import slow_but

SCHEME, RINGS = cj.Scheme(2, 2, 3), cj.Rings(8)
Z = {"z": cj.sites.Pauli().Z(0)}


def step_at(field, scheme=SCHEME):
    return cj.renormalize(cj.models.transverse_ising(field), scheme, observables=Z)


def exact(field):
    """The energy, the gap and <Z>, from the free fermions."""
    k = (np.arange(2000) + 0.5) * np.pi / 2000
    omega = np.sqrt(1 + field**2 - 2 * field * np.cos(k))
    return np.array([-omega.mean(), 2 * abs(field - 1), ((field - np.cos(k)) / omega).mean()])


def numbers(result):
    return np.array([result.energy, result.gap, result.observables["z"]])


def bars(result):
    return np.array([result.energy_error, result.gap_error, result.observable_errors["z"]])


@pytest.mark.slow
def test_the_numbers_are_per_original_site():
    step = step_at(3.0)
    found = cj.solve(step, RINGS)
    assert_allclose(numbers(found)[::2], exact(3.0)[::2], atol=1e-4)
    assert_allclose(numbers(cj.solve(step.hamiltonian, RINGS)), [2, 1, 2] * numbers(found))
    twice = cj.solve(cj.renormalize(step, SCHEME), RINGS)
    assert_allclose(twice.energy, exact(3.0)[0], atol=1e-4)
    with pytest.warns(RuntimeWarning, match="range=1"):
        assert not cj.solve(step_at(3.0, cj.Scheme(2, 2, 1)), RINGS).ok


@pytest.mark.slow
def test_the_partial_sums_after_two_steps_are_per_original_site():
    twice = cj.solve(cj.renormalize(step_at(3.0), SCHEME), cj.Expansion(4))
    assert_allclose([twice.energy, twice.partial_sums.energy[-1]], exact(3.0)[0], atol=1e-4)


@pytest.mark.parametrize("reach", slow_but(3, (2, 3)))
@pytest.mark.parametrize("field", [0.6, 1.0, 2.0])
def test_the_bars_cover_the_error_of_the_step(field, reach):
    step = step_at(field, cj.Scheme(2, 2, reach))
    found, alone = cj.solve(step, RINGS), cj.solve(step.hamiltonian, RINGS)
    errors = abs(numbers(found) - exact(field))
    assert (errors < bars(found)).all() and "as its check shows it" in found.message
    assert errors[0] > alone.energy_error / 2, "the model's own bar would have done"
    assert bars(found)[0] < 10 * errors[0]


@pytest.mark.slow
@pytest.mark.parametrize(("field", "order"), [(0.6, (1 - 0.6**2) ** 0.125), (3.0, 0)])
def test_far_from_a_transition_the_bars_of_observables_are_near_their_errors(field, order):
    found = cj.solve(step_at(field), RINGS)
    for name, known in ("z", exact(field)[2]), ("magnetization", order):
        miss = abs(found.observables[name] - known)
        assert miss < found.observable_errors[name] < 3e-3


@pytest.mark.slow
def test_the_bar_covers_an_order_that_only_the_step_has():
    found = cj.solve(step_at(1.0, cj.Scheme(2, 2, 2)), cj.Rings(12))
    assert 0.5 < found.observables["magnetization"] < found.observable_errors["magnetization"]


@pytest.mark.slow
def test_an_observable_that_replaces_the_steps_own_does_not_take_its_check():
    step, large = step_at(3.0), 100 * cj.sites.Pauli().Z(0)
    both = {"z": large, "new": large}
    for found in (
        cj.solve(step, RINGS, observables=both),
        cj.solve(cj.renormalize(step, SCHEME, observables=both), RINGS),
    ):
        assert_allclose(found.observable_errors["z"], found.observable_errors["new"])


@pytest.mark.slow
def test_rings_with_a_step_are_the_solution_of_that_step():
    found = cj.solve(cj.models.transverse_ising(2.0), cj.Rings(16, step=SCHEME), observables=Z)
    same = cj.solve(step_at(2.0), RINGS)
    assert_allclose([*numbers(found), *bars(found)], [*numbers(same), *bars(same)], rtol=1e-8)


def test_a_step_that_keeps_one_state_has_its_energy_and_its_bar_without_solve():
    step = cj.renormalize(cj.models.heisenberg(), cj.Scheme(2, 1, 2))
    for scheme in None, RINGS, cj.Expansion(4), cj.Series(4):
        with pytest.raises(ValueError, match=r"step\.check\.errors"):
            cj.solve(step, scheme)
    miss = abs(step.hamiltonian.couplings()["1"] / 2 - (0.25 - np.log(2)))
    assert miss < step.check.errors[0] < 4 * miss


@pytest.mark.slow
@pytest.mark.parametrize("reach", [2, 3, 4])
def test_the_bars_cover_a_gapless_chain(reach):
    found = cj.solve(cj.renormalize(cj.models.heisenberg(), cj.Scheme(3, 2, reach)), cj.Rings(12))
    assert 0.1 < abs(found.energy - (0.25 - np.log(2))) / found.energy_error < 1


@pytest.mark.slow
def test_a_gap_within_the_error_of_the_step_supports_no_phase():
    """At range 2 the critical chain seems to have a gap of 0.2."""
    step = step_at(1.0, cj.Scheme(2, 2, 2))
    assert cj.solve(step.hamiltonian, cj.Rings(12)).phase == cj.Phase.ORDERED
    assert cj.solve(step, cj.Rings(12)).phase == cj.Phase.UNKNOWN


@pytest.mark.slow
def test_the_error_of_an_earlier_step_carries_over():
    first = step_at(2.0, cj.Scheme(2, 2, 2))
    found = cj.solve(cj.renormalize(first, cj.Scheme(2, 4, 2)), cj.Rings(6))
    assert_allclose(bars(found)[0], cj.solve(first, RINGS).energy_error, rtol=0.01)
    assert (abs(numbers(found) - exact(2.0)) < bars(found)).all()


@pytest.mark.slow
def test_a_step_that_cannot_be_checked_has_the_error_of_its_longest_terms(monkeypatch):
    checked = cj.solve(step_at(2.0), RINGS)
    monkeypatch.setattr(patch_levels, "_LARGEST", 0)
    found = cj.solve(step_at(2.0), RINGS)
    assert "no patch could check" in found.message and (bars(found) > bars(checked)).all()


@pytest.mark.slow
def test_the_bars_are_the_same_under_each_trace():
    def solved(field):
        return cj.solve(step_at(field), RINGS)

    expected = bars(solved(2.0))
    assert_allclose(bars(jax.jit(solved)(2.0)), expected, rtol=1e-6)
    assert_allclose(bars(jax.vmap(solved)(np.array([2.0, 3.0])))[:, 0], expected, rtol=1e-6)
    assert_allclose(jax.grad(lambda x: solved(x).energy)(2.0), -exact(2.0)[2], atol=1e-3)
    step = step_at(2.0)
    assert_allclose(bars(jax.jit(lambda: cj.solve(step, RINGS))()), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_chosen_scheme_repeats_under_jit():
    step = step_at(0.6)
    found = cj.solve(step, budget=1)
    assert "those sites and energies are the effective model's" in found.message
    again = jax.jit(lambda step: cj.solve(step, found.scheme))(step)
    assert_allclose([*numbers(again), *bars(again)], [*numbers(found), *bars(found)], atol=1e-10)
