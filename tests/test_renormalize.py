import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
import reference
from helpers import PAPER, QUICK, XX, YY, central_difference, chain, chain_spectrum
from reference import ONE, X, Y, Z, kron, open_chain, random_hermitian


def test_the_couplings_after_one_critical_ising_step():
    expected = {
        "1": 2.336350381,
        "z": 0.268158504,
        "xx": 0.319319244,
        "yy": 0.007423833,
        "xzx": -0.052939902,
        "yzy": -0.008098042,
    }
    couplings = cj.renormalize(cj.models.ising(0.5), PAPER).hamiltonian.couplings()
    assert set(expected) < set(couplings)
    for name, value in couplings.items():
        assert_allclose(-value, expected.get(name, 0), atol=1e-9, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "length", "complex_", "scheme"),
    [
        (2, 3, True, cj.Scheme(2, 2, 3)),
        (2, 4, False, cj.Scheme(3, 3, 2, regroup=False)),
        (3, 2, True, cj.Scheme(2, 1, 2)),
        (4, 2, False, cj.Scheme(1, 2, 3)),
    ],
)
def test_random_chains_agree_with_numpy(d, length, complex_, scheme):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        terms = [0.3**k * random_hermitian(rng, d ** (k + 1), complex_) for k in range(length)]
        observable = [random_hermitian(rng, d), random_hermitian(rng, d**2)]
        result = cj.renormalize(cj.Hamiltonian.chain(terms), scheme, observables={"o": observable})
        sizes = scheme.block, scheme.keep, scheme.range, scheme.regroup
        expected, (expected_observable,) = reference.step(terms, [observable], *sizes)
        h = result.hamiltonian
        for weight in (0, 0.7):
            found = [t + weight * o for t, o in zip(h.terms, h.observables["o"], strict=True)]
            mixed = [t + weight * o for t, o in zip(expected, expected_observable, strict=True)]
            levels = (chain_spectrum(reference.regroup(t), 4) for t in (found, mixed))
            assert_allclose(*levels, atol=1e-10)


@pytest.mark.slow
def test_keeping_every_state_changes_no_level():
    rng = np.random.default_rng(0)
    terms = reference.regroup([random_hermitian(rng, 2**k) for k in (1, 2, 3)])
    h = cj.renormalize(cj.Hamiltonian.chain(terms), cj.Scheme(2, 4, 2, regroup=False)).hamiltonian
    assert_allclose(np.linalg.eigvalsh(h.matrix(3)), chain_spectrum(terms, 6), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_theorem_three_decoupled_blocks_have_no_connected_terms(seed):
    onsite = random_hermitian(np.random.default_rng(seed), 4, complex_=False)
    h = cj.Hamiltonian.chain([onsite, np.zeros((16, 16))])
    terms = cj.renormalize(h, cj.Scheme(1, 2, 3, regroup=False)).hamiltonian.terms
    assert_allclose(terms[0], np.diag(np.linalg.eigvalsh(onsite)[:2]), atol=1e-13)
    assert max(np.abs(term).max() for term in terms[1:]) < 1e-13


def test_regrouping_makes_the_step_depend_on_the_operator_alone():
    on_site, on_bond = chain([-Z, -XX]), chain([0 * Z, -XX - kron(ONE, Z)])
    first, second = (cj.renormalize(h, PAPER).hamiltonian for h in (on_site, on_bond))
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_allclose(a, b, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        [-Z, -0.7 * XX + 0.2 * YY],
        [-Z - 0.2 * X, -XX],
        [-Z - 1e-9 * X, -XX],
        [-Z, -XX + 0.3 * kron(X, Z) - 0.3 * kron(Z, X)],
        [-Z - 0.1 * X, -XX + 0.3 * kron(X, Z)],
    ],
    ids=["flip and mirror", "mirror", "barely broken flip", "signed mirror", "none"],
)
def test_symmetry_sectors_change_no_number(terms):
    found = cj.renormalize(chain(terms), PAPER).hamiltonian
    whole = cj.renormalize(chain(terms), cj.Scheme(3, 2, 3, symmetry=False)).hamiltonian
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(whole), strict=True):
        assert_allclose(a, b, rtol=0, atol=1e-11)
    expected = reference.step(terms, [], 3, 2, 3)[0]
    assert_allclose(chain_spectrum(found.terms, 4), chain_spectrum(expected, 4), rtol=0, atol=1e-11)


def test_couplings_keep_their_sign_along_a_grid():
    steps = [
        cj.renormalize(cj.models.ising(x), PAPER).hamiltonian for x in np.linspace(0.02, 0.98, 25)
    ]
    for h in steps:
        couplings = h.couplings()
        assert couplings["z"] < 0 and couplings["xx"] < 0
        assert h.observables["magnetization"][0][0, 1] > 0


def test_a_degenerate_doublet_is_kept_as_spin_up_and_down():
    h = cj.renormalize(cj.models.heisenberg(), QUICK, observables={"sz": [Z]}).hamiltonian
    couplings = h.couplings()
    assert_allclose(
        [couplings[n] for n in ("xx", "yy", "zz")], (2.493577 - 2.001995) / 4, atol=1e-6
    )
    assert_allclose(h.observables["sz"][0], Z, atol=1e-12)


def test_a_cut_multiplet_is_reported_with_the_nearest_whole_values():
    with pytest.warns(RuntimeWarning, match="do not: 1 and 4"):
        result = cj.renormalize(cj.models.ising(0), PAPER)
    assert result.status == cj.Status.CUT_MULTIPLET


def test_a_term_is_never_dropped_silently():
    long = cj.Hamiltonian.chain([Z, None, None, None, kron(X, Z, Z, Z, X)])
    with pytest.raises(ValueError, match="5 sites can touch 3 blocks.*Use range=3"):
        cj.renormalize(long, QUICK)
    with pytest.raises(ValueError, match="would drop it"):
        cj.renormalize(cj.models.ising(0.3), QUICK, observables={"string": list(long.terms)})
    with pytest.warns(RuntimeWarning, match="drops every term between blocks"):
        result = cj.renormalize(cj.models.ising(0.3), cj.Scheme(2, 2, 1))
    assert result.status == cj.Status.TERMS_DROPPED
    levels = np.linalg.eigvalsh(open_chain(reference.ising_terms(0.3), 2))
    assert_allclose(result.hamiltonian.terms[0], np.diag(levels[:2]), atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"block": 0}, ValueError, "block must be 1 or more"),
        ({"keep": 2.0}, TypeError, "keep must be a plain integer"),
        ({"range": True}, TypeError, "range must be a plain integer"),
        ({"regroup": "no"}, TypeError, "True or False"),
        ({"min_overlap": 0}, ValueError, "above 0 and below 1"),
        ({"min_overlap": float("nan")}, ValueError, "above 0 and below 1"),
    ],
)
def test_an_impossible_scheme_raises(arguments, error, message):
    with pytest.raises(error, match=message):
        cj.Scheme(**arguments)


@pytest.mark.parametrize(
    ("h", "scheme", "error", "message"),
    [
        (0.3, cj.Scheme(2, 5, 2), ValueError, "more than the 4 states"),
        (0.3, cj.Scheme(4, 2, 5, solver="dense"), MemoryError, "1048576 states.* about 52.8 TB"),
        (0.3, cj.Scheme(4, 2, 8), MemoryError, "4294967296 states and would need about"),
        (0.3, cj.Scheme(10**6, 2, 10**6), MemoryError, "Lower block, range or keep"),
        (0.3, (3, 2, 3), TypeError, "Expected a Scheme"),
        (None, PAPER, TypeError, "Call the model"),
    ],
)
def test_a_scheme_that_does_not_fit_is_refused(h, scheme, error, message):
    with pytest.raises(error, match=message):
        cj.renormalize(cj.models.ising if h is None else cj.models.ising(h), scheme)


@pytest.mark.slow
def test_derivatives_of_the_couplings_of_a_complex_chain():
    @jax.jit
    def couplings(x):
        h = cj.Hamiltonian.chain([-Z + x * Y, -XX + x * kron(X, Y) + 0.2 * kron(Z, X)])
        return jax.numpy.stack(list(cj.renormalize(h, QUICK).hamiltonian.couplings().values()))

    assert_allclose(jax.jacrev(couplings)(0.2), central_difference(couplings, 0.2, 1e-5), atol=1e-8)
