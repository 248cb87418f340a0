"""Free fermions on their normal modes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj

fermions, free_dirac = cj.fermions, cj.models.free_dirac
K = np.linspace(-3, 3, 7)


def as_hamiltonian(chain):
    """For the general engine, with a cell of n sites."""
    f, h = cj.sites.Fermion(), 0
    for (s, a, b), value in np.ndenumerate(chain.hopping):
        h += value / (1 if s else 2) * f.cdag(0, a) * f.c(s, b)
    for (s, a, b), value in np.ndenumerate([] if chain.pairing is None else chain.pairing):
        h += value * f.cdag(0, a) * f.cdag(s, b)
    return cj.Hamiltonian.chain(h + h.dagger() + chain.constant)


@pytest.mark.parametrize(
    ("derivative", "squared"),
    [
        ("staggered", 0.09 + 4 * np.sin(K / 2) ** 2),
        ("wilson", np.sin(K) ** 2 + (1.3 - np.cos(K)) ** 2),
        ("slac", 0.09 + (2 * np.sin(K) - np.sin(2 * K) + np.sin(3 * K) / 3) ** 2),
    ],
)
def test_the_bands_of_the_dirac_field(derivative, squared):
    bands = free_dirac(0.3, derivative, reach=3).dispersion(K)
    assert_allclose(bands, np.outer(np.sqrt(squared), [-1, 1]), atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_sums_of_random_chains_agree_with_the_general_engine(seed):
    rng = np.random.default_rng(seed)
    hopping, pairing = rng.normal(size=(2, 2, 2, 2, 2)) @ [1, 1j]
    hopping[0] += hopping[0].conj().T
    chain = fermions.chain(hopping, pairing if seed else None, constant=0.4)
    h = as_hamiltonian(chain)
    expected = [np.linalg.eigvalsh(h.matrix(size))[0] for size in (1, 2, 3)]
    assert_allclose(cj.cluster_sum(chain, 1, 3).cluster_energies, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0.35, 0.5])
def test_a_step_agrees_with_the_general_engine(lam):
    field, bond = np.cos(np.pi * lam / 2), np.sin(np.pi * lam / 2)
    kitaev = fermions.chain([2 * field, -bond], [0, -bond], constant=-field)
    assert_allclose(kitaev.energy, cj.models.ising_exact(lam).energy, atol=1e-12)
    new = as_hamiltonian(fermions.renormalize(kitaev, 3, 3).chain)
    spins = cj.renormalize(cj.models.ising(lam), cj.Scheme(3, 2, 3, regroup=False)).hamiltonian
    names = "1", "z", "xx", "yy", "xzx", "yzy"
    sizes = ([abs(h.couplings()[name]) for name in names] for h in (new, spins))
    assert_allclose(*sizes, atol=1e-11)


@pytest.mark.parametrize("reach", [30, 200])
def test_the_massless_energy_is_extrapolated(reach):
    limit = cj.extrapolate(cj.cluster_sum(free_dirac(), 1, reach).partial_sums)
    assert abs(limit.value + 4 / np.pi) < limit.error < 1e-7
    assert_allclose(limit.value, -4 / np.pi, rtol=0, atol=1e-10)


def test_steps_keep_the_mass_and_the_energy():
    field = free_dirac(0.3)
    result = fermions.renormalize(field, 2, 20, steps=2)
    assert_allclose(result.chain.dispersion(0.0), [-0.3, 0.3], atol=2e-3)
    assert_allclose(result.energy, field.energy, atol=5e-5)
    assert result.history.hopping.shape == (2, 20, 2, 2)


@pytest.mark.slow
def test_reverse_mode_twice():
    def energies(mass):
        field = free_dirac(mass)
        return field.energy * cj.cluster_sum(field, 1, 4).energy

    expected = (energies(0.301) - 2 * energies(0.3) + energies(0.299)) / 1e-6
    assert_allclose(jax.grad(jax.grad(energies))(0.3), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_block_that_cuts_a_doubler_is_flagged():
    with pytest.warns(RuntimeWarning, match="change block"):
        assert not fermions.renormalize(free_dirac(0, "slac", 3), 2, 4).ok


def test_bad_chains():
    with pytest.raises(ValueError, match="not Hermitian"):
        fermions.chain([[[0, 1], [0, 0]]])
    with pytest.raises(ValueError, match="of one size"):
        fermions.chain([0, 1], np.zeros((1, 2, 2)))
    with pytest.raises(ValueError, match="derivative must be"):
        free_dirac(0, "naive")
    with pytest.raises(TypeError, match="fermions.renormalize"):
        cj.flow(free_dirac(), cj.Scheme())
    with pytest.raises(TypeError, match="Expected a FermionChain"):
        fermions.renormalize(cj.models.free_field(), 2, 2)
