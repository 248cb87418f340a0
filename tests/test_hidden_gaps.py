"""Flows that miss a dimerization, or the first magnons below saturation."""

import warnings

import numpy as np
import pytest

import corejax as cj
from helpers import PAPER, QUICK, XX, YY, ZZ, chain, rotated
from reference import ONE, X, Y, Z, kron, random_isometry
from test_trust import DISORDERED, GAPLESS, OK, WRONG, verdict


def frustrated(j2, delta):
    further = kron(X, ONE, X) + kron(Y, ONE, Y).real + delta * kron(Z, ONE, Z)
    return [0 * Z, XX + YY + delta * ZZ, j2 * further]


def in_any_basis(terms):
    return chain(rotated(terms, random_isometry(np.random.default_rng(0), 2, 2)))


@pytest.mark.parametrize(
    ("j2", "delta", "expected"),
    [
        # The gapless phase ends at (J2, Δ) = (0.2412, 1), (0.32, 0) and (0, 1).
        *((j2, 1, OK) for j2 in (-1, 0, 0.2, 0.24)),
        *((j2, 1, WRONG) for j2 in (0.3, 0.45, 0.5, 0.8)),
        (0.3, 0, OK),
        (0.4, 0, WRONG),
        (0, -0.99, OK),
        (0, 1.2, WRONG),
    ],
)
def test_a_gapless_claim_holds_up_to_the_level_crossing(j2, delta, expected):
    assert verdict(in_any_basis(frustrated(j2, delta)), QUICK, GAPLESS) == expected


@pytest.mark.parametrize("delta", [-0.5, 0, 1])
def test_a_saturated_claim_holds_from_the_saturation_field_on(delta):
    def judged(share):
        onsite, *bonds = frustrated(0, delta)
        terms = [onsite - share * 2 * (1 + delta) * Z, *bonds]
        return verdict(in_any_basis(terms), QUICK, DISORDERED, gap=1e-4)

    assert [judged(share) for share in (0.95, 0.99, 1.01, 1.1)] == [WRONG, WRONG, OK, OK]


@pytest.mark.parametrize("twist", [0.1, 0.2, 0.3, 0.4])
def test_a_twisted_gapless_chain_may_have_a_low_neutral_level(twist):
    onsite, bond, further = frustrated(0, 1)
    terms = [onsite, bond + twist * (kron(X, Y) - kron(Y, X)), further]
    assert verdict(in_any_basis(terms), QUICK, GAPLESS) == OK


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [QUICK, PAPER])
def test_a_scan_flags_the_dimerized_chains_that_it_finds_gapless(scheme):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        found = cj.scan(cj.models.j1j2, [0, 0.2, 0.35, 0.45, 0.5, 0.7], scheme)
    assert found.status.tolist() == 2 * [OK] + 4 * [WRONG]
