import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import corejax as cj
from helpers import QUICK, XX, chain, numbers
from reference import Z

X_VALUES = np.linspace(0.52, 0.9, 40)


def test_a_noisy_power_law_agrees_with_scipy():
    noise = np.random.default_rng(0).normal(scale=0.01, size=X_VALUES.shape)
    values = 3 * (X_VALUES - 0.49) ** 0.3 * np.exp(noise)
    best, covariance = scipy.optimize.curve_fit(
        lambda x, c, p, a: np.log(a) + p * np.log(x - c), X_VALUES, np.log(values), (0.49, 0.3, 3)
    )
    fit = cj.fit_power_law(X_VALUES, values, 0.45)
    assert fit.ok
    assert_allclose([fit.critical, fit.exponent, fit.amplitude], best, rtol=1e-5)
    errors = [fit.critical_uncertainty, fit.exponent_uncertainty, fit.amplitude_uncertainty]
    assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.mark.slow
def test_a_power_law_from_below_in_any_units_and_its_derivative():
    def critical(c):
        x = 1e-9 * X_VALUES
        return 1e9 * cj.fit_power_law(x, 1e20 * (1e-9 * c - x) ** 1.3, 1.05e-9).critical

    assert_allclose(jax.jit(jax.value_and_grad(critical))(0.95), [0.95, 1], atol=1e-7)


def test_data_without_a_power_law_are_flagged():
    with pytest.warns(RuntimeWarning):
        assert not cj.fit_power_law(X_VALUES, np.exp(X_VALUES), 0.45).ok


@pytest.mark.parametrize(
    ("x", "values", "guess", "message"),
    [
        ([1, 2, 3, 4], [1, 2, 3], 0, "of one length"),
        ([1, 2, 3], [1, 2, 3], 0, "4 points or more"),
        ([1, 2, 3, 4], [1e-17, 1, 2, 3], 0, "first at 1, values is zero"),
        ([1, 2, 3, 4], [1, np.nan, 2, 3], 0, "first at 2, values is zero, negative or NaN"),
        ([1, 2, 3, 4], [1, 2, 3, 4], 1, "distance to guess"),
    ],
)
def test_bad_power_law_input_raises(x, values, guess, message):
    with pytest.raises(ValueError, match=message):
        cj.fit_power_law(x, values, guess)


def family(couplings):
    return chain([-couplings["field"] * Z, -couplings["bond"] * XX])


GUESS = {"field": 0.4, "bond": 1}


@pytest.mark.slow
def test_couplings_are_recovered_and_an_unreachable_target_is_flagged():
    _, gap, magnetization = numbers(cj.flow(family({"field": 0.6, "bond": 1.3}), QUICK))

    @jax.jit
    def fit(gap, magnetization):
        return cj.fit_couplings(family, GUESS, {"gap": gap, "magnetization": magnetization}, QUICK)

    found = fit(gap, magnetization)
    assert found.ok
    assert_allclose([found.couplings["field"], found.couplings["bond"]], [0.6, 1.3], atol=1e-6)
    assert fit(gap, jnp.float64(1.2)).status == cj.Status.NOT_CONVERGED


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_fit_that_is_cut_short_describes_the_couplings_that_it_returns():
    """The observable is named like the gap, and must not stand in for it."""

    def named(couplings):
        h = family(couplings)
        return cj.Hamiltonian.chain(h.terms, observables={"gap": h.observables["magnetization"]})

    def values(couplings):
        return np.array(numbers(cj.flow(family(couplings), QUICK))[1:])

    goal = values({"field": 0.6, "bond": 1.3})
    targets = dict(zip(("gap", "observables.gap"), goal, strict=True))
    fit = cj.fit_couplings(named, GUESS, targets, QUICK, max_steps=3)
    missed = values(fit.couplings) - goal
    assert fit.status == cj.Status.NOT_CONVERGED and np.abs(missed).max() > 1e-6
    assert_allclose([fit.residuals[name] for name in targets], missed, atol=1e-10)


@pytest.mark.slow
def test_a_curve_with_errors_agrees_with_scipy():
    fields = np.array([0.1, 0.3, 0.5, 0.7])

    def model(bond, field):
        return family({"field": field, "bond": bond})

    def energies(fields, bond):
        return cj.scan(model, (bond, fields), QUICK).energy

    data = energies(fields, 1.3) + np.random.default_rng(0).normal(scale=0.01, size=4)
    best, covariance = scipy.optimize.curve_fit(
        energies, fields, data, [1.0], sigma=np.full(4, 0.01), absolute_sigma=True
    )
    fit = cj.fit_couplings(model, 1.0, {"energy": data}, QUICK, at=fields, errors={"energy": 0.01})
    assert fit.ok
    assert_allclose(fit.couplings, best[0], atol=1e-6)
    assert_allclose(fit.uncertainties, covariance[0, 0] ** 0.5, rtol=1e-3)
    assert_allclose(fit.residuals["energy"], energies(fields, fit.couplings) - data, atol=1e-8)


@pytest.mark.slow
def test_a_coupling_that_the_targets_do_not_see_is_flagged():
    def redundant(couplings):
        return family({"field": 0.3, "bond": couplings[0] + couplings[1]})

    energy, gap, _ = numbers(cj.flow(redundant([1, 0.2]), QUICK))
    with pytest.warns(RuntimeWarning, match="undetermined"):
        fit = cj.fit_couplings(redundant, [0.5, 0.5], {"energy": energy, "gap": gap}, QUICK)
    assert fit.status == cj.Status.NOT_DETERMINED


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        ({"energy": -1}, {}, "cannot determine 2 couplings"),
        ({"energy": -1, "mass": 1}, {}, "keys among"),
        ({"energy": -1, "gap": np.nan}, {}, "NaN"),
        ({"energy": -1, "gap": [1, 2]}, {}, "has shape"),
        ({"energy": -1, "gap": 1}, {"errors": {"gap": 0.1}}, "error for each"),
    ],
)
def test_bad_targets_raise(targets, options, message):
    with pytest.raises(ValueError, match=message):
        cj.fit_couplings(family, GUESS, targets, QUICK, **options)
