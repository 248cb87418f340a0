"""A step as a power series, against pymablock and the textbook's perturbation theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymablock import block_diagonalize

import corejax as cj
from helpers import central_difference, slow_but
from reference import kron, open_chain, random_hermitian, random_isometry

SQUARE, S, PAULI = cj.lattices.square(), cj.sites.Spin(1 / 2).S, cj.sites.Pauli()
HALF_FILLED = cj.kept.InSectors({"N": [1, 1]})


def schrieffer_wolff(unperturbed, perturbation, kept, order):
    """The levels of pymablock's effective Hamiltonian. The kept states span levels of H₀."""
    lowered = unperturbed - 1000 * kept @ kept.conj().T
    frame, count = np.linalg.eigh(lowered)[1], kept.shape[1]
    diagonal = np.diag(np.diag(frame.conj().T @ unperturbed @ frame).real)
    series, *_ = block_diagonalize(
        [diagonal, frame.conj().T @ perturbation @ frame],
        subspace_indices=(np.arange(len(frame)) >= count).astype(int),
    )
    terms = [series[0, 0, n] for n in range(order + 1)]
    return np.linalg.eigvalsh(sum(x.toarray() if hasattr(x, "toarray") else x for x in terms))


def seeded(seed):
    """A site of three states, of which two lie low and apart, and a weak bond."""
    rng = np.random.default_rng(seed)
    frame = random_isometry(rng, 3, 3)
    site = frame @ np.diag([0, 0.3 * rng.random(), 2 + rng.random()]) @ frame.conj().T
    return site, 0.08 * random_hermitian(rng, 9), frame[:, :2]


@pytest.mark.parametrize("seed", slow_but(0, range(3)))
@pytest.mark.parametrize("order", slow_but(4, range(1, 5)))
def test_a_seeded_chain_has_the_spectrum_of_pymablock(seed, order):
    """Five sites are no cluster of the step unless the order is 4, so the series must add up."""
    site, bond, kept = seeded(seed)
    scheme = cj.Scheme(1, 2, order + 1, order=order, regroup=False)
    step = cj.renormalize(cj.Hamiltonian.chain([site, bond]), scheme, check=False)
    parts = open_chain([site], 5), open_chain([0 * site, bond], 5), kron(*5 * [kept])
    found = np.linalg.eigvalsh(step.hamiltonian.matrix(5))
    assert_allclose(found, schrieffer_wolff(*parts, order), atol=1e-12)
    assert abs(found - np.linalg.eigvalsh(parts[0] + parts[1])[:32]).max() > 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_seeded_square_of_four_sites_has_it_too(seed):
    site, bond, kept = seeded(seed)
    names = {f"e{i}": np.eye(9)[i].reshape(3, 3) for i in range(9)}
    own = cj.sites.Site(H=site, **names)
    entries = bond.reshape(3, 3, 3, 3).swapaxes(1, 2).reshape(9, 9)
    e = [getattr(own, name) for name in names]
    bonds = sum(
        weight * entries[i, j] * e[i](*a) * e[j](*b)
        for weight, (a, b) in zip((1, 0.6), SQUARE.bonds, strict=True)
        for i, j in np.ndindex(9, 9)
    )
    lone, h = (cj.Hamiltonian.on(SQUARE, own.H(0, 0) + x * bonds) for x in (0, 1))
    step = cj.renormalize(h, cj.Scheme((1, 1), 2, 4, diameter=1.42, order=4, regroup=False))
    before, whole = (np.asarray(x.matrix((2, 2))) for x in (lone, h))
    expected = schrieffer_wolff(before, whole - before, kron(*4 * [kept]), 4)
    assert_allclose(np.linalg.eigvalsh(step.hamiltonian.matrix((2, 2))), expected, atol=1e-12)


@pytest.mark.slow
def test_what_joins_given_states_to_the_others_is_a_perturbation():
    site, bond, kept = seeded(5)
    rng = np.random.default_rng(6)
    tilted = np.linalg.qr(kept + 0.05 * rng.normal(size=kept.shape))[0]
    scheme = cj.Scheme(1, 2, 3, order=3, regroup=False, states=cj.kept.Given(tilted))
    step = cj.renormalize(cj.Hamiltonian.chain([site, bond]), scheme)
    inside = tilted @ tilted.conj().T
    lone = open_chain(
        [inside @ site @ inside + (np.eye(3) - inside) @ site @ (np.eye(3) - inside)], 3
    )
    expected = schrieffer_wolff(lone, open_chain([site, bond], 3) - lone, kron(*3 * [tilted]), 3)
    assert_allclose(np.linalg.eigvalsh(step.hamiltonian.matrix(3)), expected, atol=1e-12)


@pytest.mark.slow
def test_the_hubbard_model_gives_its_exchange_and_its_ring_exchange():
    a, b, c, d = S(0, 0), S(1, 0), S(1, 1), S(0, 1)
    operators = {
        "J1": a @ b + a @ d,
        "J2": a @ c + b @ d,
        "J3": a @ S(2, 0) + a @ S(0, 2),
        "ring": (a @ b) * (c @ d) + (a @ d) * (b @ c) - (a @ c) * (b @ d),
    }
    spin, t, u = {"S": cj.Symmetry.su2(cj.sites.Electron().S(0, 0))}, 1.3, 9.0
    h = cj.models.hubbard(u, t=t, lattice=SQUARE).with_symmetries(spin)
    second, fourth = t**2 / u, t**4 / u**3
    for order, reach, expected in (
        (2, 2, [4 * second, 0, 0, 0]),
        (4, 4, [4 * second - 24 * fourth, 4 * fourth, 4 * fourth, 80 * fourth]),
    ):
        scheme = cj.Scheme((1, 1), 2, reach, states=HALF_FILLED, order=order)
        step = cj.renormalize(h, scheme, check=False)
        found = step.hamiltonian.couplings(operators)
        assert step.ok
        assert_allclose([found[name] for name in (*operators, "rest")], [*expected, 0], atol=1e-13)


def test_observables_and_slopes_are_those_of_the_ising_series():
    """With one state kept, E = -1 - g²/4 - g⁴/64, and <Z> = 1 - g²/4 - 3 g⁴/64."""
    scheme = cj.Scheme(1, 1, 4, order=4)

    def numbers(g):
        h = cj.Hamiltonian.chain(-PAULI.Z(0) - g * PAULI.X(0) * PAULI.X(1))
        new = cj.renormalize(h, scheme, observables={"z": PAULI.Z(0)}).hamiltonian
        return jnp.stack([sum(new.terms)[0, 0], sum(new.observables["z"])[0, 0]])

    g = 0.4
    assert_allclose(numbers(g), [-1 - g**2 / 4 - g**4 / 64, 1 - g**2 / 4 - 3 * g**4 / 64], 1e-13)
    assert_allclose(jax.jacfwd(numbers)(g), [-g / 2 - g**3 / 16, -g / 2 - 3 * g**3 / 16], 1e-12)


@pytest.mark.slow
def test_derivatives_that_split_a_level_under_jit_and_vmap():
    """At Δ = 1 the dropped quartet is one level, and a field splits the kept doublet."""
    spin, scheme = cj.sites.Spin(1 / 2), cj.Scheme(3, 2, 3, order=3)

    def cubed(x):
        h = cj.models.xxz(1 + x) + 0.3 * x * spin.Sz(0) * spin.Sz(2) + 0.2 * x**2 * spin.Sx(0)
        matrix = cj.renormalize(h, scheme).hamiltonian.matrix(3, periodic=True)
        return jnp.trace(matrix @ matrix @ matrix)

    slope = jax.grad(cubed)
    assert_allclose(slope(0.0), central_difference(cubed, 0.0, 1e-4), rtol=1e-6)
    points = jnp.array([0.0, 0.2])
    assert_allclose(jax.jit(jax.vmap(slope))(points), list(map(slope, points)), rtol=1e-10)
    assert_allclose(jax.jacfwd(slope)(0.2), central_difference(slope, 0.2, 1e-4), rtol=1e-6)


def test_a_resonance_is_reported_only_where_a_coupling_reaches_it():
    """With the levels 0, 1 and 2, two kept excitations have the energy of a dropped one."""
    boson = cj.sites.Site(
        n=np.diag([0.0, 1, 2]), b=np.diag([1.0, 1], 1), bdag=np.diag([1.0, 1], -1)
    )
    hop, scheme = (
        boson.bdag(0) * boson.b(1) + boson.b(0) * boson.bdag(1),
        cj.Scheme(1, 2, 2, order=2),
    )
    with pytest.warns(RuntimeWarning, match="dropped ones of the same energy"):
        step = cj.renormalize(cj.Hamiltonian.chain(boson.n(0) + 0.1 * hop), scheme)
    assert step.status == cj.Status.RESONANCE
    for sound in (0.1 * hop + boson.n(0) ** 2, 0.1 * (boson.n(0) - 1) * (boson.n(1) - 1)):
        assert cj.renormalize(cj.Hamiltonian.chain(boson.n(0) + sound), scheme, check=False).ok


def test_so_is_one_that_is_missed_by_less_than_the_coupling():
    site = cj.sites.Site(n=np.diag([0.0, 1, 2.02]), b=np.diag([1.0, 1], 1))
    hop, scheme = site.b(0).dagger() * site.b(1), cj.Scheme(1, 2, 2, order=2)
    weak, strong = (cj.Hamiltonian.chain(site.n(0) + t * (hop + hop.dagger())) for t in (3e-3, 0.1))
    assert cj.renormalize(weak, scheme, check=False).ok
    with pytest.warns(RuntimeWarning, match="or nearly so"):
        cj.renormalize(strong, scheme)


def test_bad_orders():
    with pytest.raises(ValueError, match="Drop order or time"):
        cj.Scheme(order=2, time=1)
    with pytest.raises(ValueError, match="order"):
        cj.Scheme(order=0)
    with pytest.raises(MemoryError, match="Lower block, range or keep"):
        cj.renormalize(cj.models.heisenberg(), cj.Scheme(7, 2, 5, order=4))
