"""`solve` of a step: per original site, and with the step's error in its bars."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj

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


@pytest.mark.parametrize("field", [0.6, 2.0, 3.0])
def test_the_bars_cover_the_error_of_the_step(field):
    step = step_at(field)
    found, alone = cj.solve(step, RINGS), cj.solve(step.hamiltonian, RINGS)
    errors = abs(numbers(found) - exact(field))
    assert (errors < bars(found)).all() and "include the step's error" in found.message
    assert errors[0] > alone.energy_error, "the model's own bar would have done"


@pytest.mark.slow
def test_the_bars_grow_by_twice_the_change_from_the_shorter_range():
    long, short = step_at(2.0), cj.solve(step_at(2.0, cj.Scheme(2, 2, 2)), RINGS)
    found, alone = cj.solve(long, RINGS), cj.solve(long.hamiltonian, RINGS)
    added, change = bars(found) - bars(alone) / [2, 1, 2], abs(numbers(found) - numbers(short))
    # Each is extrapolated from rings, and those of the shorter model begin earlier.
    assert (abs(added - 2 * change) <= 2 * bars(short)).all()
    assert "leave out the step's error" in short.message


@pytest.mark.slow
def test_a_gapless_result_says_that_its_bars_may_fall_short():
    assert "may exceed the bars" in cj.solve(step_at(1.0), RINGS).message


@pytest.mark.slow
def test_a_chosen_scheme_repeats_under_jit():
    step = step_at(0.6)
    found = cj.solve(step, budget=1)
    again = jax.jit(lambda step: cj.solve(step, found.scheme))(step)
    assert_allclose([*numbers(again), *bars(again)], [*numbers(found), *bars(found)], atol=1e-10)
