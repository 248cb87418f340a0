"""Parts whose faults the results would hide, as they would only cost time."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._flow.classical_chain import solve_classical
from corejax._kernel.sectors import components, sectors_of
from corejax._lattices.lattice import CHAIN, point_group_of
from corejax._lattices.point_group import action_of
from corejax._operators.mirror import find_mirror, sector_capacities
from corejax._operators.terms import sparse_rows
from corejax._runtime import batching
from corejax._runtime.values import on_values
from corejax._scans import chunks
from helpers import PAPER, XX, YY
from reference import X, Y, Z, kron


@jax.jit
def sector_numbers(terms):
    patch = CHAIN.box([9], 3)
    action = action_of(CHAIN.first(3), point_group_of(CHAIN.lattice)[1])
    rows, mirror = (
        sparse_rows(patch, terms),
        find_mirror(terms, action, None, True).on(patch.mirror),
    )
    return sectors_of(rows, components(rows, mirror.images), mirror).numbers


def sector_sizes(terms):
    return [len(list(run)) for _, run in itertools.groupby(sector_numbers(terms).tolist())]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "sizes"),
    [
        ([Z, XX + 0.3 * YY], [136, 136, 120, 120]),
        ([Z + X, XX], [272, 240]),
        ([Z, XX + kron(X, Y)], [256, 256]),
        ([Z + X, kron(X, Z)], [512]),
        ([Z, XX + YY + 0.3 * kron(Z, np.eye(2))], [126, 126, 84, 84, 36, 36, 9, 9, 1, 1]),
    ],
)
def test_the_sectors_of_nine_sites(terms, sizes):
    assert sector_sizes(cj.Hamiltonian.chain(terms).terms) == sizes
    assert sector_capacities(2, CHAIN.box([9], 3)) == (512, 272, 136, 120, 68)


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0.1, 0.5, 0.9])
def test_the_symmetry_survives_every_step(lam):
    h = cj.Hamiltonian.chain([*cj.models.ising(lam).terms, np.zeros((8, 8))])
    for _ in range(6):
        h = cj.renormalize(h, PAPER).hamiltonian
        # Couplings that have died out may split the sectors further.
        assert sector_sizes(h.terms)[0] <= 136


@pytest.mark.parametrize("width", [1, 3])
def test_each_member_of_a_batch_runs_its_own_branch_alone(width, monkeypatch):
    monkeypatch.setattr(batching, "group_size", lambda batch: width)
    seen = set()

    def negate(x):
        jax.debug.callback(lambda value: seen.add(float(value)), x)
        return -x

    def run(index, x):
        return batching.lazy_switch(index, [jnp.square, negate], x)

    index, x = np.array([[0, 1, -1, 1], [1, -1, 0, 1]], np.int32), np.arange(1.0, 9).reshape(2, 4)
    result = jax.vmap(jax.vmap(run))(index, x)
    jax.effects_barrier()
    assert_allclose(result, np.select([index == 0, index == 1], [x**2, -x], 0))
    assert seen == set(x[index == 1])


def test_points_under_way_fit_in_memory(monkeypatch):
    monkeypatch.setattr(chunks, "available_bytes", lambda device: 2**30)
    monkeypatch.setattr(chunks, "cpu_cores", lambda: 64)
    for point_bytes in (2**10, 2**23, 2**27, 2**29):
        workers = chunks.plan(jax.devices("cpu")[:1], 10_000, point_bytes, None, None).workers
        assert workers * point_bytes == min(64 * point_bytes, 2**29)
    gpus = 3 * [types.SimpleNamespace(platform="gpu")]
    assert chunks.plan(gpus, 10_000, 2**20, None, 1e8)[1:3] == (95, 1)


def ring_energies(energies, d, length, sites):
    states = np.array(list(itertools.product(range(d), repeat=sites)))
    windows = states[:, (np.arange(sites)[:, None] + np.arange(length)) % sites]
    edges = windows @ d ** np.arange(length)[::-1]
    return energies[edges].sum(axis=1), edges


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_the_classical_solver_agrees_with_rings(seed):
    d, length, sites = (2, 3, 12) if seed % 2 else (3, 2, 6)
    energies = np.random.default_rng(seed).normal(size=d**length)
    found = jax.jit(solve_classical, static_argnums=(1, 2))(energies, d, 1e-9)
    ring, edges = ring_energies(energies, d, length, sites)
    assert_allclose(found.energy, ring.min() / sites, atol=1e-12)
    if found.ground.sum() == 1:
        # An excitation is local: somewhere, the ring is still in its ground state.
        local = np.sort(ring[edges[:, 0] == edges[ring.argmin(), 0]])
        assert_allclose(found.gap, local[1] - local[0], atol=1e-12)


@pytest.mark.parametrize(
    ("energies", "d", "gap"),
    [
        ([-1, 1, 1, -1], 2, 2),
        ([1, -1, -1, 1], 2, 2),
        ([-1, 1.5, 0.5, -1], 2, 2),
        ([0, 1, 3, 3, 0, 1, 1, 3, 0], 3, 1),
    ],
    ids=["ferromagnet", "antiferromagnet", "with a boundary term", "chiral clock"],
)
def test_the_gap_of_an_ordered_chain_is_one_kink(energies, d, gap):
    assert_allclose(solve_classical(jnp.array(energies, float), d, 1e-9).gap, gap)


def test_a_function_of_values_keeps_its_derivative_inside_and_outside_a_batch():
    def rule(primals, tangents):
        (x, a), (dx, da) = primals, tangents
        return wave(x, a), on_values(np.cos, x) * a * dx + on_values(np.sin, x) * da

    def wave(x, a):
        return on_values(lambda x, a: a * np.sin(x), x, a, jvp=rule)

    x, each = np.random.default_rng(0).normal(size=(2, 3)), jax.vmap(wave, (1, None), 1)
    by_x, by_a = jax.grad(lambda x, a: each(x, a).sum(), (0, 1))(x, 2.0)
    inside = jax.vmap(jax.grad(wave), (0, None))(x[0], 2.0)
    assert_allclose(
        [*each(x, 2.0), *by_x, inside], 2 * np.vstack([np.sin(x), np.cos(x[[0, 1, 0]])])
    )
    assert_allclose(by_a, np.sin(x).sum())
