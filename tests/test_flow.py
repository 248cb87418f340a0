import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
import reference
from helpers import (
    QUICK,
    XX,
    ZZ,
    chain,
    chain_spectrum,
    numbers,
    random_gapped_terms,
    rotated,
    spin_one_bond,
)
from reference import ONE, X, Z, ising_terms, kron, random_isometry


@pytest.mark.parametrize(("delta", "energy"), [(1, -0.44844627), (0.5, -0.37895732)])
def test_xxz_at_range_two(delta, energy):
    result = cj.flow(chain(list(cj.models.xxz(delta).terms), Z), QUICK)
    assert result.fixed_point == cj.FixedPoint.GAPLESS
    assert_allclose(numbers(result), [energy, 0, 0], atol=1e-8)


def test_keep_one_gives_the_papers_sum_and_no_gap():
    result = cj.flow(cj.models.heisenberg(), cj.Scheme(2, 1, 3), observables={"bond": [None, ZZ]})
    assert result.ok and result.fixed_point == cj.FixedPoint.SINGLE_STATE and result.steps == 1
    assert_allclose(result.energy, -0.438776, atol=1e-6)
    assert_allclose(result.observables["bond"], 4 / 3 * result.energy, atol=1e-12)
    assert np.isnan(result.gap) and "gap is NaN" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_random_chains_agree_with_numpy(seed):
    terms = random_gapped_terms(seed)
    result = cj.flow(chain(terms), QUICK)
    assert result.fixed_point == cj.FixedPoint.DISORDERED
    observables, constant = [[X]], 0
    for _ in range(result.steps):
        terms, observables = reference.step(terms, observables, 3, 2, 2)
        shift = np.trace(terms[0]).real / 2
        terms[0], constant = terms[0] - shift * ONE, 3 * constant + shift
    volume, vacuum = (
        3.0 ** int(result.steps),
        np.linalg.eigh(reference.open_chain(terms, 3))[1][:, 0],
    )
    energy = constant + chain_spectrum(terms, 4)[0] - chain_spectrum(terms, 3)[0]
    value = reference._expectation(observables[0], np.linalg.svd(vacuum.reshape(2, 4))[0][:, 0])
    assert_allclose(numbers(result)[::2], [energy / volume, value / volume], atol=1e-7)


@pytest.mark.parametrize("lam", [0, 0.3, 0.7, 1])
@pytest.mark.parametrize("seed", range(3))
def test_the_local_basis_does_not_matter(lam, seed):
    u = random_isometry(np.random.default_rng(seed), 2, 2)
    result = cj.flow(chain(rotated(ising_terms(lam), u), rotated([X], u)[0]), QUICK)
    expected = cj.flow(cj.models.ising(lam), QUICK)
    assert result.fixed_point == expected.fixed_point
    assert_allclose(numbers(result), numbers(expected), atol=1e-6)


@pytest.mark.slow
def test_a_term_longer_than_the_range():
    terms = [-Z, 0 * XX, -0.2 * kron(X, Z, X) - 0.3 * kron(ONE, X, X)]
    result = cj.flow(cj.Hamiltonian.chain(terms), QUICK, history=True)
    assert_allclose(
        result.energy, chain_spectrum(terms, 10)[0] - chain_spectrum(terms, 9)[0], atol=3e-3
    )
    assert np.isnan(result.couplings["z"][0]) and result.couplings["z"][1] < 0


@pytest.mark.slow
def test_three_states_a_site_and_their_duality():
    clock, shift = np.diag(np.exp(2j * np.pi / 3 * np.arange(3))), np.roll(np.eye(3), 1, axis=0)
    field, bond = -shift - shift.T, -2 * kron(clock.conj(), clock).real
    ordered, disordered = (
        cj.flow(chain([g * field, j * bond], clock.real), cj.Scheme(2, 3, 3, min_overlap=0.1))
        for g, j in ((0.4, 1), (1, 0.4))
    )
    assert ordered.fixed_point == cj.FixedPoint.ORDERED
    assert disordered.fixed_point == cj.FixedPoint.DISORDERED
    assert_allclose(ordered.energy, disordered.energy, atol=2e-4)
    assert_allclose(ordered.gap, disordered.gap, rtol=0.01)
    assert numbers(ordered)[2] > 0.95 and abs(numbers(disordered)[2]) < 1e-9


@pytest.mark.slow
def test_an_entangled_fixed_point_gives_the_energy_and_withholds_the_gap():
    bond = spin_one_bond()
    for term, exact, bound in ((bond, -1.401484, 8e-4), (bond + bond @ bond / 3, -2 / 3, 1.4e-4)):
        result = cj.flow(cj.Hamiltonian.chain([None, term]), cj.Scheme(2, 4, 2))
        assert result.ok and result.fixed_point == cj.FixedPoint.ENTANGLED
        assert_allclose(result.energy, exact, rtol=0, atol=bound)
        assert np.isnan(result.gap) and "gap is NaN" in result.message


def test_a_constant_hamiltonian_has_a_defined_result():
    result = cj.flow(chain([2 * ONE, 0 * XX]), QUICK)
    assert result.ok and result.fixed_point == cj.FixedPoint.GAPLESS
    assert_allclose(numbers(result), [2, 0, np.nan])
    assert "magnetization is NaN" in result.message


def test_a_ferromagnet_whose_multiplet_is_cut_is_flagged():
    with pytest.warns(RuntimeWarning, match="cuts a degenerate level.*: 4"):
        result = cj.flow(chain(list(cj.models.xxz(-1).terms)), QUICK)
    assert result.status == cj.Status.CUT_MULTIPLET and not result.ok


def test_the_history_is_that_of_repeated_steps_and_a_short_flow_is_flagged():
    h = cj.models.ising(0.44)
    with pytest.warns(RuntimeWarning, match="raise max_steps"):
        result = cj.flow(h, QUICK, history=True, max_steps=3)
    assert result.status == cj.Status.NO_FIXED_POINT and result.steps == 3
    assert np.isnan(numbers(result)).all()
    for step in range(4):
        for name, value in h.couplings().items():
            assert_allclose(result.couplings[name][step], value, atol=1e-11)
        h = cj.renormalize(h, QUICK).hamiltonian
    with pytest.raises(ValueError, match="history=True"):
        _ = cj.flow(cj.models.ising(0.3), QUICK).couplings


@pytest.mark.slow
def test_late_couplings_are_not_drowned_by_the_constant():
    field, bond = ising_terms(0.45)
    result, expected = (
        cj.flow(chain([field + c * ONE, bond]), QUICK, history=True) for c in (1e6, 0)
    )
    last = {name: values[result.steps] for name, values in result.couplings.items()}
    assert np.spacing(abs(last["1"])) > 1e-4 * abs(last["z"])
    assert_allclose(last["z"], expected.couplings["z"][result.steps], rtol=1e-5)


@pytest.mark.slow
def test_jit_and_vmap_and_a_bad_point_among_good_ones():
    def run(lam, skew):
        field, bond = cj.models.ising(lam).terms
        return cj.flow(chain([field + skew * np.triu(X), bond]), QUICK)

    result = jax.jit(jax.vmap(run))(
        jnp.array([0, 0.3, np.nan, 0.3, 0.8]), jnp.array([0, 0, 0, 1, 0])
    )
    assert result.status.tolist() == [0, 0, cj.Status.NOT_FINITE, cj.Status.NOT_HERMITIAN, 0]
    assert np.isnan(np.array(numbers(result))[:, 2:4]).all()
    for i, lam in ((0, 0), (1, 0.3), (4, 0.8)):
        expected = cj.flow(cj.models.ising(lam), QUICK)
        assert_allclose(np.array(numbers(result))[:, i], numbers(expected), atol=1e-10)
        assert result.steps[i] == expected.steps


def test_a_flow_that_cannot_end_is_refused():
    with pytest.raises(ValueError, match="never gets coarser"):
        cj.flow(cj.Hamiltonian.chain([np.diag([0, 1, 2])]), cj.Scheme(1, 2, 2))
    with pytest.raises(MemoryError, match="would need"):
        cj.flow(cj.models.ising(0.3), cj.Scheme(3, 8, 3))
