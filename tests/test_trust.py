"""Other chains, diagnostics, the check of a flow's result, and error bars."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
import exact
import reference
from corejax._fits.convergence import _summary
from corejax._flow.flow import admissible
from corejax._flow.rings import cross_checked
from corejax._step.traced_scheme import schedule_of
from helpers import PAPER, QUICK, XX, YY, ZZ, chain, chain_spectrum, rotated, spin_one_bond
from reference import ONE, X, Y, Z, ising_terms, kron, open_chain, random_chain, random_isometry


@pytest.mark.slow
def test_the_critical_potts_chain():
    result = cj.flow(cj.models.potts(1), cj.Scheme(2, 3, 3))
    assert_allclose(result.energy, -2.43755, atol=5e-4)


@pytest.mark.slow
def test_the_ladder_with_sixteen_spins():
    assert_allclose(cj.flow(cj.models.ladder(), cj.Scheme(2, 1, 4)).energy, -0.578000, atol=1e-6)


@pytest.mark.slow
def test_the_majumdar_ghosh_point_is_exact():
    assert_allclose(cj.flow(cj.models.j1j2(0.5), cj.Scheme(2, 1, 3)).energy, -3 / 8, atol=1e-12)


@pytest.mark.slow
def test_spin_one_stays_gapped_with_free_ends_where_spin_one_half_loses_its_gap():
    def levels(h, scheme):
        for _ in range(12):
            # Near saturation the spin-1 model is overbound, which these low levels do not feel.
            h = cj.renormalize(h, scheme, check=False).hamiltonian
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])
@pytest.mark.parametrize(("unit", "offset"), [(1e-23, 0), (1e9, 7)])
def test_a_generic_chain_does_not_depend_on_units_offset_or_basis(seed, unit, offset):
    terms = random_chain(seed)
    onsite, bond = rotated(terms, random_isometry(np.random.default_rng(0), 2, 2))
    result = cj.flow(chain([unit * (onsite + offset * ONE), unit * bond]), QUICK)
    expected = cj.flow(chain(terms), QUICK)
    found = result.energy / unit - offset, result.gap / unit
    assert_allclose(found, [expected.energy, expected.gap], atol=1e-8)


OK, ROUGH, WRONG = cj.Status.OK, cj.Status.RINGS_DISAGREE, cj.Status.WRONG_GROUND_STATE
DISORDERED, ORDERED, GAPLESS = (cj.FixedPoint[n] for n in ("DISORDERED", "ORDERED", "GAPLESS"))
XX_IN_A_FIELD = [-Z / 4, (XX + YY) / 4]


def verdict(h, scheme, kind, energy=np.nan, gap=0.0, real=np.float64):
    """The status of a flow that had found these. A NaN energy leaves the phase alone to judge."""
    blank = dict.fromkeys(field.name for field in dataclasses.fields(cj.Flow))
    found = {"fixed_point": np.int32(kind), "energy": real(energy), "gap": real(gap)}
    result = cj.Flow(**blank | found | {"status": np.int32(0)})
    h, first = admissible(h, scheme, None, np.dtype(real)), schedule_of(scheme, np.dtype(real))[0]
    return cross_checked(result, h, first).status


def test_a_flow_in_the_wrong_phase_warns_with_the_remedy():
    with pytest.warns(RuntimeWarning, match=r"rule out the phase.*solve\(h\)"):
        result = cj.flow(chain(XX_IN_A_FIELD), PAPER)
    assert result.status == WRONG and result.fixed_point == DISORDERED


CLAIMS = {
    "one ground state for two": (ising_terms(0.7), DISORDERED, -0.9436, 1e-4, WRONG),
    "no gap for two ground states": (ising_terms(0.9), GAPLESS, -0.992, 0, WRONG),
    "a gap at the critical point": (ising_terms(0.5), DISORDERED, -0.9003, 1, WRONG),
    "order in a strong field": (ising_terms(0.2), ORDERED, -0.976, 1, WRONG),
    "no gap in a strong field": (ising_terms(0.2), GAPLESS, -0.976, 0, WRONG),
    "a gap at a filling that forbids it": (XX_IN_A_FIELD, DISORDERED, -0.356, 0.005, WRONG),
    "below the lower bound": (ising_terms(0.5), GAPLESS, -1.3, 0, WRONG),
    "above a product state": (ising_terms(0.5), GAPLESS, -0.4, 0, WRONG),
    "within the bounds, far from the rings": ([0 * Z, XX + YY + ZZ], GAPLESS, -1, 0, WRONG),
    "order a little early": (ising_terms(0.47), ORDERED, -0.905, 0.01, OK),
    "a filling that fits no ring": (XX_IN_A_FIELD, GAPLESS, -0.359, 0, OK),
    "a saturated magnet": ([-0.51 * Z, (XX + YY) / 4], DISORDERED, -0.51, 0.02, OK),
    "a field too weak for the rings": ([-0.5 * Z - 1e-3 * X, -XX], DISORDERED, -1.0645, 2, OK),
    "order with a conserved charge": ([0 * Z, XX + YY + 1.2 * ZZ], ORDERED, -1.9, 0.01, OK),
    "a ferromagnet": ([0 * Z, XX + YY - 2 * ZZ], ORDERED, -2, 3, OK),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_claims_are_judged_alike_in_any_units_offset_basis_and_precision(name):
    terms, kind, energy, gap, expected = CLAIMS[name]
    assert verdict(chain(terms), QUICK, kind, energy, gap) == expected
    onsite, bond = rotated(terms, random_isometry(np.random.default_rng(0), 2, 2))
    for unit, offset, real in (1e-23, 50, np.float64), (1e9, 2, np.float32):
        h = chain([unit * (onsite + offset * ONE), unit * bond])
        assert verdict(h, QUICK, kind, unit * (energy + offset), unit * gap, real) == expected


@pytest.mark.slow
def test_claims_are_judged_under_jit_and_vmap():
    terms, kinds, energies, gaps, expected = zip(*CLAIMS.values(), strict=True)
    onsite, bond = map(np.array, zip(*terms, strict=True))
    blank = cj.flow(cj.models.ising(0), QUICK)
    first = schedule_of(QUICK, np.dtype(float))[0]

    def status(onsite, bond, kind, energy, gap):
        result = dataclasses.replace(blank, fixed_point=kind, energy=energy, gap=gap)
        return cross_checked(result, chain([onsite, bond]), first).status

    found = jax.jit(jax.vmap(status))(onsite, bond, *map(np.array, (kinds, energies, gaps)))
    assert found.tolist() == list(expected)


@pytest.mark.slow
def test_the_energy_of_a_gapless_flow_is_held_to_rings_that_are_exact():
    assert verdict(cj.models.xxz(-0.99), PAPER, GAPLESS, -0.262) == ROUGH
    assert verdict(cj.models.j1j2(0.5), PAPER, ORDERED, -0.375, 0.234) == OK


@pytest.mark.slow
@pytest.mark.parametrize("twist", [0.4, 0.45, 1.2])
def test_a_spiral_that_fits_neither_ring_is_not_held_to_them(twist):
    h = chain([0 * Z, XX + YY + twist * (kron(X, Y) - kron(Y, X))])
    assert verdict(h, PAPER, GAPLESS, -4 / np.pi * np.hypot(1, twist)) == OK


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "kind", "expected"),
    [(0, ORDERED, WRONG), (-2, ORDERED, OK), (-0.5, DISORDERED, OK), (0.7, DISORDERED, OK)],
)
def test_the_phases_of_spin_one(beta, kind, expected):
    bond = spin_one_bond()
    h = cj.Hamiltonian.chain([None, bond + beta * bond @ bond])
    assert verdict(h, cj.Scheme(3, 3, 2), kind, gap=6e-7) == expected


@pytest.mark.slow
def test_the_two_ground_states_of_a_kitaev_chain_are_order():
    f = cj.sites.Fermion()
    bond = -(f.cdag(0) * f.c(1) + f.cdag(0) * f.cdag(1))
    h = cj.Hamiltonian.chain(bond + bond.dagger() + 0.1 * (2 * f.n(0) - 1))
    assert verdict(h, QUICK, ORDERED, -1.0025, 1.8) == OK
    assert verdict(h, QUICK, DISORDERED, -1.0025, 1.8) == WRONG


@pytest.mark.slow
def test_bounds_catch_overbinding_in_a_plane():
    h = cj.models.u1_gauge(1, lattice=cj.lattices.square())
    scheme = cj.Scheme((2, 2), 2, 2, first=[cj.Scheme((1, 1), 2, 2)])
    found = [verdict(h, scheme, DISORDERED, energy, 2.5) for energy in (-4.33, -0.465, 1)]
    assert found == [WRONG, OK, WRONG]


@pytest.mark.slow
def test_chosen_states_may_aim_above_the_ground_state_but_not_below():
    scheme = cj.Scheme(3, 2, 2, states=cj.kept.Given(np.eye(8, 2)))
    found = [verdict(cj.models.ising(0.2), scheme, ORDERED, energy) for energy in (0.5, -2)]
    assert found == [OK, WRONG]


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


@pytest.mark.slow
def test_only_the_last_scheme_is_held_to_exact_results():
    with pytest.warns(RuntimeWarning, match=r"range=3\): exact bounds"):
        result = cj.converge(chain(XX_IN_A_FIELD), LADDER)
    assert result.status == result.flows[0].status == WRONG
    h = cj.models.ising(0.3)
    rough, good = cj.converge(h, LADDER).flows
    wrong = dataclasses.replace(rough, energy=rough.energy - 4, status=np.int32(WRONG))
    forgiven = _summary((wrong, good), h)
    assert forgiven.ok and forgiven.energy_error > 4


@pytest.mark.parametrize("schemes", [None, [QUICK], [QUICK, QUICK], QUICK])
def test_a_ladder_needs_two_schemes(schemes):
    with pytest.raises(ValueError, match="two or more different"):
        cj.converge(cj.models.potts(1), schemes)
