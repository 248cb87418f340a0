import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from helpers import PAPER, QUICK, XX, YY, chain
from reference import X, Z

BRACKET = (0.4, 0.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "expected"),
    [(PAPER, 0.502564), (QUICK, 0.450373), (cj.Scheme(3, 2, 2, regroup=False), 0.446019)],
)
def test_the_reference_couplings_in_ten_flows(scheme, expected):
    for bracket in (BRACKET, (1, 0), (0.3, 0.55), (0.44, 0.9)):
        point = cj.critical_point(cj.models.ising, bracket, scheme)
        assert point.ok and point.continuous and point.flows <= 10
        assert_allclose(point.value, expected, rtol=0, atol=1e-6)
        assert 0 < point.uncertainty < 2e-6


@pytest.mark.slow
def test_the_papers_coupling():
    point = cj.critical_point(cj.models.ising, BRACKET, cj.Scheme(3, 2, 3, regroup=False))
    assert point.flows <= 10
    assert_allclose(point.value, 0.50365, rtol=0, atol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regroup", "expected", "band"), [(True, 0.505171, 1e-3), (False, 0.50678, 6e-3)]
)
def test_where_destinations_alternate_the_uncertainty_covers_them(regroup, expected, band):
    """With block 2 the reference value is one of many changes of destination in a band."""
    for bracket in (BRACKET, (0.1, 0.51), (0.3, 0.55)):
        point = cj.critical_point(cj.models.ising, bracket, cj.Scheme(2, 2, 3, regroup=regroup))
        assert abs(point.value - expected) <= point.uncertainty <= band


@pytest.mark.slow
def test_the_exponents_drift_at_range_three():
    point = cj.critical_point(cj.models.ising, BRACKET, PAPER)
    assert 0.80 < point.nu < 0.92 and 0.05 < point.nu_uncertainty < 0.2
    assert_allclose(point.nu * point.z, 1, atol=0.01)


def test_the_exponents_give_the_power_with_which_the_gap_closes():
    point = cj.critical_point(cj.models.ising, BRACKET, QUICK)
    gaps = [cj.flow(cj.models.ising(point.value + d), QUICK).gap for d in (1e-2, 1e-4)]
    assert_allclose(point.nu * point.z, np.log10(gaps[0] / gaps[1]) / 2, atol=0.005)


def xy(field, ratio):
    return chain([-field * Z, -XX - ratio * YY])


@pytest.mark.slow
def test_it_runs_under_jit():
    find = jax.jit(lambda bracket: cj.critical_point(cj.models.ising, bracket, QUICK))
    assert_allclose(find(jnp.array(BRACKET)).value, 0.450373, atol=1e-6)
    assert find(jnp.array([0.1, 0.2])).status == cj.Status.NO_TRANSITION


@pytest.mark.slow
def test_a_first_order_transition_and_its_slope():
    def boundary(c):
        point = cj.critical_point(
            lambda h: chain([-0.3 * Z - (h - c**2) * X, -XX]),
            (-0.03, 0.05),
            QUICK,
            order_parameter="magnetization",
        )
        return point.value, point

    (value, point), slope = jax.value_and_grad(boundary, has_aux=True)(0.1)
    assert_allclose([value, slope], [0.01, 0.2], atol=1e-6)
    assert not point.continuous and np.isnan(point.nu) and "gap stays open" in point.message


@pytest.mark.slow
def test_two_ordered_phases_are_told_apart_by_an_observable():
    def family(ratio):
        return xy(0, ratio)

    with pytest.raises(
        ValueError, match=r"No transition in \[0.5, 1.7\] \(ordered\).*order_parameter"
    ):
        cj.critical_point(family, (0.5, 1.7), QUICK)
    point = cj.critical_point(family, (0.5, 1.7), QUICK, order_parameter="magnetization")
    assert_allclose(point.value, 1, atol=2e-6)


@pytest.mark.slow
def test_the_uncertainty_covers_the_end_of_a_gapless_phase():
    point = cj.critical_point(cj.models.xxz, (0.5, 2), PAPER)
    assert abs(point.value - 1) <= point.uncertainty < 0.05


@pytest.mark.parametrize(
    ("bracket", "options", "message"),
    [
        ((0.1, 0.3), {}, r"No transition in \[0.1, 0.3\] \(disordered\)"),
        ((0.5, 0.5), {}, "two different finite numbers"),
        ((0.4, np.nan), {}, "two different finite numbers"),
        (0.5, {}, "two different finite numbers"),
        (BRACKET, {"order_parameter": "m"}, "none of the observables"),
        (BRACKET, {"tolerance": 0}, "between 0 and 1"),
    ],
)
def test_bad_input_raises(bracket, options, message):
    with pytest.raises(ValueError, match=message):
        cj.critical_point(cj.models.ising, bracket, QUICK, **options)


def test_a_bracket_that_ends_on_a_flagged_flow_raises():
    with pytest.raises(ValueError, match="end -1 cannot be used: keep cuts"):
        cj.critical_point(cj.models.xxz, (-2, -1), QUICK)
