"""Declared and detected symmetries, and the choices of kept states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
import reference
from corejax import Symmetry, kept
from corejax.sites import Clock, Pauli, Site, Spin
from helpers import QUICK, central_difference, chain_spectrum, numbers, random_gapped_terms
from reference import X, Z, open_chain, random_isometry

chain, p, s = cj.Hamiltonian.chain, Pauli(), Spin(1 / 2)
OF_XXZ = {
    "Sz": Symmetry.u1(s.Sz(0)),
    "flip": Symmetry.cyclic(p.X(0), 2),
    "mirror": Symmetry.reflection(),
}


def orders(*arguments):
    return {name: found.order for name, found in cj.find_symmetries(*arguments).items()}


def test_a_family_has_the_symmetries_that_hold_on_its_whole_grid():
    assert orders(cj.models.xy(0)) == {"charge": 0, "flip": 2, "reflection": 2}
    assert orders(cj.models.xy, ([0, 0.5], [0, 1])) == {"z2": 2, "reflection": 2}
    assert orders(cj.models.potts, [0.5, 1]) == {"flip": 2, "shift": 3, "reflection": 2}
    assert orders(chain(random_gapped_terms(0))) == {}
    assert_allclose(cj.find_symmetries(cj.models.heisenberg())["charge"].matrix, Z / 2)


@pytest.mark.slow
def test_several_charges_and_a_clock_charge_are_found():
    unit = np.eye(3)
    site = Site(**{f"e{i}{j}": np.outer(unit[i], unit[j]) for i in range(3) for j in range(3)})
    swap = sum(
        getattr(site, f"e{i}{j}")(0) * getattr(site, f"e{j}{i}")(1)
        for i in range(3)
        for j in range(3)
    )
    assert [n for n, order in orders(chain(swap)).items() if order == 0] == ["charge", "charge2"]
    c = Clock(6)
    hop = 1j * c.X(0) * c.X(1).dagger() + c.Z(0)
    assert orders(chain(hop + hop.dagger()))["z6"] == 6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_planted_charge_is_found_and_holds(seed):
    rng = np.random.default_rng(seed)
    charge, n = rng.integers(0, 4, 4), rng.choice([2, 3, 5, 99])
    total = np.add.outer(charge, charge).ravel()
    bond = reference.random_hermitian(rng, 16) * ((total[:, None] - total) % n == 0)
    h = chain([None, bond])
    found = h.with_symmetries(cj.find_symmetries(h)).symmetries.values()
    # Together the symmetries tell apart all the pairs of states that the planted charge does.
    labels = [np.diag(f.matrix) for f in found if not f.reflects]
    joint = [
        np.multiply.outer(x, x) if f.order else np.add.outer(x, x)
        for f, x in zip(found, labels, strict=False)
    ]
    same = np.all(
        [np.isclose(x.ravel()[:, None], x.ravel()) for x in joint] + [np.ones((16, 16))], axis=0
    )
    assert not (same & ((total[:, None] - total) % n != 0)).any()


def test_symmetries_are_carried_to_the_new_sites():
    h = cj.models.xxz(0.5).with_symmetries(OF_XXZ)
    for _ in range(40):
        h = cj.renormalize(h, QUICK).hamiltonian
        h = chain([None, h.terms[1]]).with_symmetries(h.symmetries)
    assert (h.symmetries["Sz"].matrix == Z / 2).all()
    assert_allclose(np.abs(h.symmetries["flip"].matrix), X, atol=1e-14)
    assert "symmetries: Sz, flip, mirror" in repr(h)


@pytest.mark.slow
def test_declaring_changes_no_number():
    for h, scheme in ((cj.models.ising(0.7), QUICK), (cj.models.potts(0.5), cj.Scheme(2, 3, 2))):
        declared = h.with_symmetries(cj.find_symmetries(h))
        assert_allclose(numbers(cj.flow(declared, scheme)), numbers(cj.flow(h, scheme)), atol=1e-10)


@pytest.mark.slow
def test_a_coupling_that_breaks_a_symmetry_is_refused_and_its_derivative_is_kept():
    def family(tilt):
        h = chain(-p.Z(0) - 0.4 * p.X(0) * p.X(1) - tilt * p.X(0), observables={"m": p.X(0)})
        return h.with_symmetries({"parity": Symmetry.cyclic(Z, 2)})

    with pytest.raises(ValueError, match="break the symmetry 'parity'"):
        family(1e-6)
    with pytest.warns(RuntimeWarning, match="break a declared symmetry"):
        result = cj.scan(family, [0, 1e-6], QUICK, derivatives=1)
    assert result.status.tolist() == [0, cj.Status.BROKEN_SYMMETRY] and np.isnan(result.energy[1])

    def undeclared(tilt):
        return cj.flow(
            chain([-Z - tilt * X, -0.4 * np.kron(X, X)], observables={"magnetization": [X]}), QUICK
        )

    expected = central_difference(lambda tilt: numbers(undeclared(tilt))[2], 0, 1e-5)
    assert_allclose(result.first.observables["m"][0], expected, rtol=1e-4)


def assert_step_with(vectors, h, scheme):
    result = cj.renormalize(h, scheme)
    terms = [np.asarray(term) for term in h.terms]
    expected = reference.step(terms, [], scheme.block, scheme.keep, scheme.range, kept=vectors)[0]
    assert_allclose(
        chain_spectrum(result.hamiltonian.terms, 3), chain_spectrum(expected, 3), atol=1e-10
    )
    return result


def test_the_lowest_states_in_given_sectors():
    h = cj.models.xxz(0.7).with_symmetries(OF_XXZ)
    block, sz = np.asarray(h.matrix(3)), np.diag(open_chain([Z / 2], 3))
    half, top = (np.linalg.eigh(block + 99 * np.diag(sz != q))[1] for q in (0.5, 1.5))
    scheme = cj.Scheme(3, 3, 2, states=kept.InSectors({"Sz": [0.5, 1.5, 0.5]}))
    only_sz = cj.models.xxz(0.7).with_symmetries({"Sz": OF_XXZ["Sz"]})
    result = assert_step_with(np.hstack([half[:, :2], top[:, :1]]), only_sz, scheme)
    assert np.diag(result.hamiltonian.symmetries["Sz"].matrix).tolist() == [0.5, 0.5, 1.5]
    with pytest.warns(RuntimeWarning, match="kept states break a declared symmetry"):
        cj.renormalize(h, scheme)


@pytest.mark.slow
def test_complex_sectors_of_a_real_chain_and_a_sector_that_is_empty():
    h = cj.models.potts(2).with_symmetries({"q": Symmetry.cyclic(Clock(3).X(0), 3)})
    scheme = cj.Scheme(2, 3, 2, states=kept.InSectors({"q": [0, 1, -1]}))
    assert_step_with(np.linalg.eigh(h.matrix(2))[1][:, :3], h, scheme)
    h = cj.models.xxz(0.7).with_symmetries({"Sz": OF_XXZ["Sz"]})
    with pytest.warns(RuntimeWarning, match="fewer states with the given charges"):
        cj.renormalize(h, cj.Scheme(3, 2, 2, states=kept.InSectors({"Sz": [1.5, 1.5]})))


@pytest.mark.parametrize(
    "terms", [random_gapped_terms(1), cj.models.xxz(1).terms], ids=["random", "doublet"]
)
def test_the_heaviest_states_of_a_density_matrix(terms):
    terms = reference.regroup([np.asarray(term) + 0j for term in terms])
    levels, states = np.linalg.eigh(open_chain(terms, 9))
    ground = states[:, levels < levels[0] + 1e-9].reshape(8, 8, 8, -1)
    heaviest = np.linalg.eigh(np.einsum("aibn,ajbn->ij", ground, ground.conj()))[1][:, -2:]
    assert_step_with(heaviest, chain(terms), cj.Scheme(3, 2, 2, states=kept.DensityMatrix(3)))


def test_given_vectors():
    h, rng = chain(random_gapped_terms(0, complex_=False)), np.random.default_rng(0)
    lowest = np.linalg.eigh(open_chain(reference.regroup(h.terms), 2))[1][:, :2]
    vectors = np.linalg.qr(lowest + 0.2 * random_isometry(rng, 4, 2))[0]
    assert_step_with(vectors, h, cj.Scheme(2, 2, 3, states=kept.Given(vectors)))


@pytest.mark.slow
@pytest.mark.parametrize("choice", [kept.DensityMatrix(2, 2), kept.InSectors({"z2": [0, 1]})])
def test_derivatives_through_the_choice_of_states(choice):
    @jax.jit
    @jax.value_and_grad
    def bond(lam):
        h = cj.models.ising(lam).with_symmetries({"z2": Symmetry.cyclic(Z, 2)})
        return cj.renormalize(h, cj.Scheme(2, 2, 2, states=choice)).hamiltonian.couplings()["xx"]

    assert_allclose(bond(0.4)[1], central_difference(lambda x: bond(x)[0], 0.4, 1e-5), atol=1e-8)


@pytest.mark.slow
def test_first_steps_are_those_of_renormalize():
    first = [cj.Scheme(2, 3, 2), cj.Scheme(1, 2, 3)]
    h = cj.models.ising(0.2)
    result = cj.flow(h, cj.Scheme(3, 2, 2, first=first), history=True)
    for scheme in first:
        h = cj.renormalize(h, scheme).hamiltonian
    later = cj.flow(h, QUICK)
    assert result.steps == later.steps + 2 and result.scheme.first == tuple(first)
    assert_allclose(numbers(result), np.array(numbers(later)) / [2, 1, 2], atol=1e-10)
    assert jnp.isnan(result.couplings["z"][:4]).tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda h: h.with_symmetries({"q": Symmetry.u1(s.Sx(0))}), ValueError, "must be diagonal"),
        (
            lambda h: h.with_symmetries({"q": Symmetry.cyclic(1j * X, 2)}),
            ValueError,
            "divide it out",
        ),
        (
            lambda h: h.with_symmetries({"q": Symmetry.u1(s.Sz(0) * s.Sz(1))}),
            ValueError,
            "one cell",
        ),
        (lambda h: h.with_symmetries({"q": Symmetry.u1(np.eye(3))}), ValueError, "2 x 2"),
        (lambda h: h.with_symmetries({"q": Z}), TypeError, "must be a Symmetry"),
        (lambda h: cj.find_symmetries(cj.models.xxz), TypeError, "a family and a grid"),
        (lambda h: cj.Scheme(states=kept.InSectors({"q": [0]})), ValueError, "Set keep=1"),
        (lambda h: kept.InSectors({"q": 0.5}), ValueError, "a list"),
        (lambda h: kept.Given(np.ones((4, 2))), ValueError, "not orthonormal"),
        (lambda h: cj.Scheme(states=np.eye(2)), TypeError, "kept.Given"),
        (lambda h: cj.Scheme(first=QUICK), TypeError, "list of schemes"),
        (lambda h: cj.renormalize(h, cj.Scheme(first=[QUICK])), ValueError, "single step"),
        (lambda h: cj.flow(h, cj.Scheme(states=kept.Given(np.eye(4, 2)))), ValueError, "8 states"),
        (
            lambda h: cj.flow(h, cj.Scheme(states=kept.InSectors({"q": [0, 1]}))),
            ValueError,
            "Declare",
        ),
        (
            lambda h: cj.flow(h, cj.Scheme(first=[cj.Scheme(2, 1, 2)])),
            ValueError,
            "more than the 1",
        ),
    ],
)
def test_bad_input_raises(call, error, message):
    with pytest.raises(error, match=message):
        call(cj.models.heisenberg())
