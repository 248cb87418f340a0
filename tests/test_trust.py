"""Other chains, diagnostics, the check against rings, and error bars."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
import exact
import reference
from helpers import PAPER, QUICK, chain, chain_spectrum, rotated
from reference import ONE, kron, open_chain, random_chain, random_isometry


def test_the_critical_potts_chain():
    result = cj.flow(cj.models.potts(1), cj.Scheme(2, 3, 3))
    assert_allclose(result.energy, -2.43755, atol=5e-4)


def test_the_ladder_with_sixteen_spins():
    assert_allclose(cj.flow(cj.models.ladder(), cj.Scheme(2, 1, 4)).energy, -0.578000, atol=1e-6)


def test_the_majumdar_ghosh_point_is_exact():
    assert_allclose(cj.flow(cj.models.j1j2(0.5), cj.Scheme(2, 1, 3)).energy, -3 / 8, atol=1e-12)


def test_spin_one_stays_gapped_with_free_ends_where_spin_one_half_loses_its_gap():
    def levels(h, scheme):
        for _ in range(12):
            h = cj.renormalize(h, scheme).hamiltonian
        found = chain_spectrum(h.terms, 3)
        return found - found[0]

    haldane = levels(cj.models.bilinear_biquadratic(0), cj.Scheme(2, 4, 2))
    assert haldane[3] < 1e-6 and 0.41 < haldane[4] < 0.7
    assert levels(cj.models.heisenberg(), QUICK).max() < 1e-3


def test_the_diagnostics_of_a_step_agree_with_numpy():
    terms = reference.regroup(random_chain(3))
    found = cj.renormalize(chain(terms), QUICK).diagnostics
    block, vectors = np.linalg.eigh(open_chain(terms, 3))
    residual = kron(*2 * [vectors[:, :2]]).conj().T @ np.linalg.eigh(open_chain(terms, 6))[1]
    accepted, refused = [], [0]
    for n in range(64):
        overlap = np.linalg.norm(residual[:, n])
        if len(accepted) < 4:
            (accepted if overlap >= 0.2 else refused).append(overlap)
        if overlap >= 0.2:
            residual -= np.outer(residual[:, n], residual[:, n].conj() @ residual) / overlap**2
    sizes = [
        np.linalg.norm(t) / len(t) ** 0.5 for t in reference.step(terms, [], 3, 2, 2, False)[0]
    ]
    assert max(refused) > 0.01
    assert_allclose([found.smallest_accepted, found.largest_refused], [min(accepted), max(refused)])
    assert_allclose(found.cut_spacing, (block[2] - block[1]) / (block[2] - block[0]))
    assert_allclose(found.term_sizes[1], sizes[1])


def test_a_flow_reports_its_worst_overlaps_and_its_first_terms():
    h, steps = cj.models.ising(0.4), []
    found = cj.flow(h, QUICK)
    for _ in range(found.steps):
        result = cj.renormalize(h, QUICK)
        h, steps = result.hamiltonian, [*steps, result.diagnostics]
    assert_allclose(found.diagnostics.smallest_accepted, min(d.smallest_accepted for d in steps))
    assert_allclose(found.diagnostics.term_sizes, steps[0].term_sizes)
    assert np.isnan(cj.flow(cj.models.ising(0), QUICK).diagnostics.smallest_accepted)


@pytest.mark.parametrize(
    ("seed", "sound"), [(0, True), (10, True), (138, False), (262, False), (182, False)]
)
def test_rings_flag_the_chains_that_a_flow_gets_wrong(seed, sound):
    terms = random_chain(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        result = cj.flow(chain(terms), PAPER)
        moved = cj.flow(chain([1e-23 * (terms[0] + 50 * ONE), 1e-23 * terms[1]]), PAPER)
    energy, gap = exact.ring(terms, 12)
    scale = sum(np.ptp(np.linalg.eigvalsh(term)) / 2 for term in terms)
    assert sound == (
        abs(result.gap / gap - 1) < 0.06 and abs(result.energy - energy) < 3e-4 * scale
    )
    assert result.status == moved.status == (cj.Status.OK if sound else cj.Status.RINGS_DISAGREE)


@pytest.mark.parametrize("seed", [1, 3])
@pytest.mark.parametrize(("unit", "offset"), [(1e-23, 0), (1e9, 7)])
def test_a_generic_chain_does_not_depend_on_units_offset_or_basis(seed, unit, offset):
    terms = random_chain(seed)
    onsite, bond = rotated(terms, random_isometry(np.random.default_rng(0), 2, 2))
    result = cj.flow(chain([unit * (onsite + offset * ONE), unit * bond]), QUICK)
    expected = cj.flow(chain(terms), QUICK)
    found = result.energy / unit - offset, result.gap / unit
    assert_allclose(found, [expected.energy, expected.gap], atol=1e-8)


LADDER = [QUICK, PAPER]


@pytest.mark.parametrize("lam", [0.1, 0.3, 0.4, 0.6, 0.8])
def test_error_bars_cover_the_ising_chain(lam):
    result, solution = cj.converge(cj.models.ising(lam), LADDER), cj.models.ising_exact(lam)
    assert result.ok and result.energy == result.flows[-1].energy
    assert abs(result.energy - solution.energy) <= result.energy_error < 0.02
    assert abs(result.gap - solution.gap) <= result.gap_error
    miss = abs(result.observables["magnetization"] - solution.magnetization)
    assert miss <= result.observable_errors["magnetization"]


def test_schemes_that_disagree_on_the_phase_are_flagged():
    with pytest.warns(RuntimeWarning, match="different phases"):
        assert not cj.converge(cj.models.ising(0.47), LADDER).ok
    with pytest.warns(RuntimeWarning, match=r"Scheme\(block=3, keep=2, range=2\): keep cuts"):
        assert not cj.converge(chain(list(cj.models.xxz(-1).terms)), LADDER).ok


@pytest.mark.parametrize("schemes", [None, [QUICK], [QUICK, QUICK], QUICK])
def test_a_ladder_needs_two_schemes(schemes):
    with pytest.raises(ValueError, match="two or more different"):
        cj.converge(cj.models.potts(1), schemes)
