"""Fermion signs, and the Hubbard and t-J models."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax.sites import Electron, Fermion, Site
from helpers import QUICK, numbers
from lattice_reference import on_blocks, on_points

f, SQUARE, InSectors = Fermion(), cj.lattices.square(), cj.kept.InSectors
SINGLY_OCCUPIED = InSectors({"N": [1, 1]})


def many_body_levels(one_body):
    levels = np.linalg.eigvalsh(one_body)
    return np.sort([np.dot(n, levels) for n in itertools.product((0, 1), repeat=len(levels))])


def hopping(amplitudes, origin):
    h = sum(t * f.cdag(*origin) * f.c(*to) for to, t in amplitudes.items())
    return h + h.dagger()


def one_body(amplitudes, size, periodic):
    points = list(np.ndindex(size))
    matrix = np.zeros(2 * [len(points)], complex)
    for (i, point), (step, t) in itertools.product(enumerate(points), amplitudes.items()):
        to = tuple(np.add(point, step) % size if periodic else np.add(point, step))
        if to in points:
            matrix[i, points.index(to)] += t
    return matrix + matrix.conj().T


def test_fermion_operators_anticommute():
    e = Electron()
    modes = [c(j) for j in range(2) for c in (e.c_up, e.c_down)]
    for (i, a), (j, b) in itertools.product(enumerate(modes), repeat=2):
        first, second = a.matrix(2), b.dagger().matrix(2)
        assert_allclose((a * b.dagger()).matrix(2), first @ second)
        assert_allclose(first @ second + second @ first, (i == j) * np.eye(16))
        assert not (a * b + b * a).matrix(2).any()


@pytest.mark.parametrize("periodic", [False, True])
def test_complex_and_second_neighbour_hopping_gives_sums_of_one_particle_levels(periodic):
    chain = {(0,): 0.2, (1,): np.exp(0.4j), (2,): 0.7j - 0.3}
    h = cj.Hamiltonian.chain(hopping(chain, (0,)))
    expected = many_body_levels(one_body(chain, (6,), periodic))
    assert_allclose(np.linalg.eigvalsh(h.matrix(6, periodic=periodic)), expected, atol=1e-12)
    plane = {(0, 0): 0.2, (1, 0): np.exp(0.4j), (0, 1): 0.5, (1, 1): 0.7j - 0.3, (1, -1): 0.4}
    h = cj.Hamiltonian.on(SQUARE, hopping(plane, (0, 0)))
    expected = many_body_levels(one_body(plane, (3, 3), periodic))
    assert_allclose(np.linalg.eigvalsh(h.matrix((3, 3), periodic=periodic)), expected, atol=1e-12)


@pytest.mark.slow
def test_keeping_every_state_of_a_plane_changes_no_level_in_two_steps():
    plane = {(0, 0): 0.2, (1, 0): np.exp(0.4j), (0, 1): 0.5}
    h = cj.Hamiltonian.on(SQUARE, hopping(plane, (0, 0)))
    for block, keep in (((2, 1), 4), ((1, 1), 4)):
        h = cj.renormalize(h, cj.Scheme(block, keep, 2)).hamiltonian
    expected = many_body_levels(one_body(plane, (4, 2), True))
    assert_allclose(np.linalg.eigvalsh(h.matrix((2, 2), periodic=True)), expected, atol=1e-11)


def two_modes():
    lower = np.diag([1.0], 1)
    modes = {"a": np.kron(lower, np.eye(2)), "b": np.kron(np.diag([1, -1]), lower)}
    return Site(**modes).with_fermions([0, 1, 1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("along_y", [1, 0.6], ids=["one of each class", "every cluster solved"])
def test_interacting_fermions_in_a_plane_agree_with_numpy(along_y):
    site, odd = two_modes(), np.array([False, True, True, False])

    def number(mode, *position):
        return mode(*position).dagger() * mode(*position)

    h = 2 * number(site.a, 0, 0) + 6 * number(site.b, 0, 0)
    for t, to in ((0.3, (1, 0)), (0.3 * along_y, (0, 1))):
        move = t * (site.a(0, 0) + site.b(0, 0)).dagger() * (site.a(*to) + site.b(*to))
        h += move + move.dagger() + number(site.a, 0, 0) * number(site.a, *to)
    h = cj.Hamiltonian.on(SQUARE, h)
    step = cj.renormalize(h, cj.Scheme((1, 1), 2, 3, regroup=False)).hamiltonian
    old, new = (dict(zip(x.shapes, map(np.asarray, x.terms), strict=True)) for x in (h, step))
    for shape in new:
        found = np.linalg.eigvalsh(on_points(new, list(shape), odd[:2]))
        assert_allclose(np.diff(found), np.diff(on_blocks(old, (1, 1), 2, shape, odd)), atol=1e-10)


@pytest.mark.slow
def test_an_effective_band_has_the_signs_of_free_fermions():
    """Each site keeps the lower of two modes, so the result is again a free band."""
    site = two_modes()
    h = site.a(0, 0).dagger() * site.a(0, 0) / 2 + 5 * site.b(0, 0).dagger() * site.b(0, 0)
    for to in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        h += 0.3 * site.a(0, 0).dagger() * site.b(*to) + 0.05 * site.a(0, 0).dagger() * site.a(*to)
    new = cj.renormalize(
        cj.Hamiltonian.on(SQUARE, h + h.dagger()), cj.Scheme((1, 1), 2, 3)
    ).hamiltonian
    matrix = np.asarray(new.matrix((3, 3), periodic=True))
    single = matrix[np.ix_(*2 * [2 ** np.arange(9)])] - matrix[0, 0] * np.eye(9)
    assert abs(single[0, 4]) > 0.01
    assert_allclose(np.linalg.eigvalsh(matrix), matrix[0, 0] + many_body_levels(single), atol=1e-10)


@pytest.mark.parametrize("field", [0.5, 2])
def test_the_kitaev_chain_is_the_ising_chain(field):
    bond = -(f.cdag(0) * f.c(1) + f.cdag(0) * f.cdag(1))
    kitaev = cj.Hamiltonian.chain(bond + bond.dagger() + field * (2 * f.n(0) - 1))
    angle = np.arctan(1 / field)
    expected = np.array(numbers(cj.flow(cj.models.ising(2 * angle / np.pi), QUICK))) / np.sin(angle)
    result = cj.flow(kitaev, QUICK)
    assert_allclose([result.energy, result.gap], expected[:2], atol=1e-9)


def test_the_exchange_of_the_hubbard_model_and_its_derivative():
    @jax.jit
    @jax.value_and_grad
    def exchange(u):
        step = cj.renormalize(cj.models.hubbard(u), cj.Scheme(1, 2, 2, states=SINGLY_OCCUPIED))
        return 4 * step.hamiltonian.couplings()["zz"]

    for u in (1.0, 4.0, 20.0):
        root = np.hypot(u, 4)
        assert_allclose(exchange(u), [(root - u) / 2, (u / root - 1) / 2], atol=1e-12)


@pytest.mark.slow
def test_first_and_second_exchange_at_large_u():
    step = cj.renormalize(cj.models.hubbard(100), cj.Scheme(1, 2, 4, states=SINGLY_OCCUPIED))
    first, second = (4 * step.hamiltonian.couplings()[name] for name in ("zz", "z1z"))
    assert_allclose([first - 4e-2, second], [-16e-6, 4e-6], rtol=0.01)


@pytest.mark.slow
def test_three_site_blocks_and_then_the_heisenberg_flow():
    first = cj.Scheme(3, 2, 2, states=InSectors({"N": [3, 3]}))
    new = cj.renormalize(cj.models.hubbard(4), first).hamiltonian
    assert_allclose(4 * new.couplings()["zz"], 0.4010693, atol=1e-7)
    energy = cj.flow(
        cj.Hamiltonian.chain(list(new.terms), observables={"magnetization": [np.eye(2)]}), QUICK
    ).energy
    assert_allclose(energy / 3, -0.5785178, atol=1e-7)


@pytest.mark.slow
def test_the_renormalized_density_is_the_slope_of_the_renormalized_hamiltonian():
    def step(mu):
        return cj.renormalize(cj.models.hubbard(4, mu), cj.Scheme(2, 3, 2)).hamiltonian

    h, slope = jax.jit(lambda mu: jax.jvp(step, (mu,), (1.0,)))(0.3)
    assert np.trace(h.observables["density"][0]) > 3
    for density, change in zip(h.observables["density"], slope.terms, strict=True):
        assert_allclose(density, -change, atol=1e-10)


@pytest.mark.slow
def test_two_holes_bind_on_a_plaquette_below_the_known_repulsion():
    number = np.diag(cj.Hamiltonian.on(SQUARE, Electron().n(0, 0)).matrix((2, 2)))

    def binding(u):
        block = np.asarray(cj.models.hubbard(u, lattice=SQUARE).matrix((2, 2)))
        two, three, four = (
            np.linalg.eigvalsh(block[number == n][:, number == n])[0] for n in (2, 3, 4)
        )
        return 2 * three - four - two

    assert binding(4.57) > 0 > binding(4.6)


def test_the_t_j_and_extended_models_on_two_sites():
    t_j, extended = cj.models.t_j(0.4, 0.1), cj.models.hubbard(3, 0, 1)
    expected = [0, -1.1, -1.1, 0.9, 0.9, -0.6, -0.2, -0.2, -0.2]
    assert_allclose(np.linalg.eigvalsh(t_j.matrix(2)), np.sort(expected), atol=1e-14)
    assert np.isclose(np.linalg.eigvalsh(extended.matrix(2)), 2 - 5**0.5).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.Hamiltonian.chain(f.c(0) + f.cdag(0)), "odd number of fermion"),
        (lambda: Site(a=np.ones((2, 2))).with_fermions([0, 1]), "partly odd"),
        (lambda: Site(a=np.eye(2)).with_fermions([0, 1, 1]), "each of 2 states"),
    ],
)
def test_bad_input_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call()
