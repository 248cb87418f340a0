"""Fits of data with gaps, and of bands at several settings; critical points that say too little."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import corejax as cj
from corejax._fits import closing_gap
from helpers import XX, YY, chain
from reference import Z

BOXES = cj.Expansion(4, reference=[1, 0])
K, FIELDS = np.linspace(0.2, 3, 5), np.array([3.0, 4.0, 5.0])


def magnet(couplings, field=4.0):
    """Saturated, so that small boxes give its one magnon exactly."""
    return chain([-couplings[0] * field * Z / 2, couplings[1] * (XX + YY) / 4])


def magnon(k, field, g=1.1, hop=0.7):
    return g * field + hop * np.cos(k)


def noisy(values):
    return values + 0.02 * np.random.default_rng(0).normal(size=np.shape(values))


def spoiled(values, *places):
    """Masked at those places, with nonsense beneath."""
    masked = np.ma.array(values, float, copy=True)
    for place, nonsense in zip(places, (np.nan, -40), strict=False):
        masked.data[place] = nonsense
        masked[place] = np.ma.masked
    return masked


def assert_fits(fit, k, field, omega, sigma=None):
    """As SciPy does on the same points, in flat arrays."""
    best, covariance = curve_fit(
        lambda _, *c: magnon(k, field, *c), k, omega, (1, 1), sigma, sigma is not None
    )
    residuals = np.ravel(fit.residuals["dispersion"])
    assert fit.ok
    assert_allclose(fit.couplings, best, atol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-3, atol=1e-9)
    assert_allclose(residuals[~np.isnan(residuals)], magnon(k, field, *best) - omega, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("masked", range(3))
def test_a_point_is_left_out_if_its_momentum_energy_or_error_is_masked(masked):
    band = [K, noisy(magnon(K, 4)), np.linspace(0.01, 0.03, 5)]
    k, omega, sigma = (x[[0, 2, 4]] for x in band)
    band[masked] = spoiled(band[masked], 1, 3)
    fit = cj.fit_couplings(magnet, [1.0, 1.0], {"dispersion": tuple(band)}, BOXES)
    assert_fits(fit, k, 4, omega, sigma)
    assert np.isnan(fit.residuals["dispersion"]).tolist() == [False, True, False, True, False]


@pytest.mark.slow
def test_each_setting_may_have_its_own_momenta():
    def fit(k, omega, *sigma, at=FIELDS):
        return cj.fit_couplings(
            magnet, [1.0, 1.0], {"dispersion": (k, omega, *sigma)}, BOXES, at=at
        )

    k, field = K + 0.1 * FIELDS[:, None], np.repeat(FIELDS[:, None], 5, 1)
    omega, sigma = noisy(magnon(k, field)), 0.01 * field
    assert_fits(fit(k, omega), *map(np.ravel, (k, field, omega)))

    inside = np.arange(5) < [[2], [5], [3]]
    rows = ([row[own] for row, own in zip(x, inside, strict=True)] for x in (k, omega, sigma))
    assert_fits(fit(*rows), *(x[inside] for x in (k, field, omega, sigma)))

    shared = noisy(magnon(K, field))
    found = fit(K, shared, at=spoiled(FIELDS, 0))
    assert_fits(found, np.tile(K, 2), field[1:].ravel(), shared[1:].ravel())


@pytest.mark.slow
def test_masked_energies_count_neither_in_the_fit_nor_in_its_scatter():
    fields = np.arange(1.0, 6)
    energies, kept = noisy(-1.3 * fields), [0, 2, 4]

    def fit(values):
        return cj.fit_couplings(
            lambda g, field: chain([-g * field * Z]),
            1.0,
            {"energy": values},
            cj.Scheme(2, 1, 2),
            at=fields,
        )

    found = fit(spoiled(energies, 1, 3))
    best, covariance = curve_fit(lambda x, g: -g * x, fields[kept], energies[kept])
    assert_allclose([found.couplings, found.uncertainties**2], [*best, *covariance[0]], rtol=1e-5)
    with pytest.raises(ValueError, match="0 target value"):
        fit(np.ma.masked_all(5))


def test_a_power_law_leaves_masked_points_out():
    x = np.linspace(1.1, 2, 8)
    fit = cj.fit_power_law(spoiled(x, 0), spoiled(2 * (x - 1) ** 0.3, 2, 5), 0.9)
    assert_allclose([fit.critical, fit.exponent, fit.amplitude], [1, 0.3, 2], atol=1e-6)
    assert np.flatnonzero(np.isnan(fit.local_exponents)).tolist() == [0, 2, 5]


def test_an_extrapolation_keeps_the_ranges_of_the_other_values():
    ranges = np.arange(1, 9)
    values = 1 + 1 / ranges**2
    assert_allclose(cj.extrapolate(spoiled(values, 3, 7)).value, 1)
    assert_allclose(
        cj.extrapolate([*values[:3], 9, *values[4:7], 9], spoiled(ranges, 3, 7)).value, 1
    )
    with pytest.raises(ValueError, match="Only 2 values"):
        cj.extrapolate(spoiled(values[:4], 0, 1))


@pytest.mark.parametrize(
    ("band", "scheme", "at", "message"),
    [
        ((K, K), cj.Rings(8), None, r"no dispersion.*excitation=\{\}"),
        ((K, K), cj.Scheme(3, 2, 2), None, "no dispersion.*Expansion"),
        (([K, K[:2]], [K, K[:3]]), BOXES, [3, 4], "equally many points"),
        ((K, [K, K[:3]]), BOXES, [3, 4], "equally many points"),
        ([(K, K), (K, K)], BOXES, [3, 4], "give lists"),
        ((K * np.nan, K), BOXES, None, "k holds NaN"),
    ],
)
def test_a_band_that_cannot_be_fitted(band, scheme, at, message):
    with pytest.raises(ValueError, match=message):
        cj.fit_couplings(magnet, [1.0, 1.0], {"dispersion": band}, scheme, at=at)


def test_a_closing_gap_whose_uncertainty_exceeds_the_bracket_is_flagged(monkeypatch):
    """The limit vanishes at 1, and its rivals 0.1 further on."""

    def gap_of(h, *_):
        limits = -h.terms[0][0, 0] - jnp.array([1, 1.1, 1.1, 1.1])
        return closing_gap.Gap(limits, limits[0] > 0, np.True_, jnp.int32(0))

    def find(bracket):
        return cj.critical_point(lambda x: chain([-x * Z, -XX]), bracket, cj.Rings(8))

    monkeypatch.setattr(closing_gap, "gap_of", gap_of)
    with pytest.warns(RuntimeWarning, match="uncertainty exceeds the bracket"):
        narrow = find((0.95, 1.1))
    assert narrow.status == jax.jit(find)(jnp.array([0.95, 1.1])).status == cj.Status.NOT_DETERMINED
    assert find((0.5, 2)).ok and abs(narrow.value - 1) < 1e-6 and narrow.uncertainty > 0.15


@pytest.mark.slow
def test_a_flow_whose_uncertainty_exceeds_the_bracket_is_flagged():
    """With block 2, destinations alternate over a range of about 1e-3."""
    scheme = cj.Scheme(2, 2, 3)
    wide = cj.critical_point(cj.models.ising, (0.4, 0.6), scheme)
    bracket = wide.value + wide.uncertainty * np.array([-0.3, 0.3])
    with pytest.warns(RuntimeWarning, match="uncertainty exceeds the bracket"):
        narrow = cj.critical_point(cj.models.ising, bracket, scheme)
    assert wide.ok and narrow.status == cj.Status.NOT_DETERMINED
