"""Clusters that are solved in the bases of their sectors, against NumPy and the dense solver."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import corejax as cj
from corejax._exact import ground
from corejax._exact.sectors import largest_size
from corejax._exact.symmetries import locals_of, symmetries_of
from corejax._kernel import lowest
from corejax._lattices.lattice import CHAIN
from corejax._operators.hamiltonian import generic_terms
from corejax._step import cluster_solver
from helpers import XX, YY, ZZ, slow_but
from reference import X, Z, kron, open_chain
from symmetric_models import MODELS, random_model

pytestmark = pytest.mark.filterwarnings("ignore:corejax")
"""A single cluster drops terms, and random models have weak overlaps."""
SQUARE = cj.lattices.square()


def moved(terms, direction, x):
    return cj.Hamiltonian.chain([t + x * d for t, d in zip(terms, direction, strict=True)])


def ground_energy(h, sites):
    return cj.cluster_sum(h, sites, 1).cluster_energies[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_ground_energy_and_a_slope_that_breaks_every_symmetry(name):
    for seed in range(2):
        terms, direction = random_model(name, seed)
        sites = {2: 10, 3: 6}[len(terms[0])]
        energy, slope = jax.jvp(
            lambda x: ground_energy(moved(terms, direction, x), sites),  # noqa: B023
            (0.0,),
            (1.0,),
        )
        low = -np.inf, float(energy) + 1e-6
        levels, vectors = scipy.linalg.eigh(open_chain(terms, sites), subset_by_value=low)
        assert_allclose(energy, levels[0], atol=1e-11)
        # A degenerate level has a kink, and the slope is one between its two sides.
        states = vectors[:, levels < levels[0] + 1e-9]
        slopes = np.linalg.eigvalsh(states.conj().T @ open_chain(direction, sites) @ states)
        assert slopes[0] - 1e-7 < slope < slopes[-1] + 1e-7


@pytest.mark.parametrize("delta", [-1.5, -1, -0.5, 0, 0.5, 1, 3])
def test_the_ground_state_is_found_in_whichever_sector_it_lies(delta):
    for field in (0, 1e-9, 0.4, 1.1):
        terms = [field * Z, (XX + YY + delta * ZZ) / 4]
        expected = np.linalg.eigvalsh(open_chain(terms, 10))[0]
        assert_allclose(ground_energy(cj.Hamiltonian.chain(terms), 10), expected, atol=1e-12)


@pytest.mark.slow
def test_couplings_that_are_equal_only_by_chance_leave_no_symmetry_behind():
    """The symmetries of one call are kept for the next with the same pattern of entries."""
    for left, right in (0.3, 0.3), (0.3, -0.3), (0.3, 0.3 + 1e-9), (0.5, 0.2), (0.3, 0.3):
        terms = [0.4 * Z, XX + 0.7 * ZZ + left * kron(X, Z) + right * kron(Z, X)]
        expected = np.linalg.eigvalsh(open_chain(terms, 10))[0]
        assert_allclose(ground_energy(cj.Hamiltonian.chain(terms), 10), expected, atol=1e-12)


def test_many_small_differences_do_not_add_up_to_a_symmetry():
    def mirrors(step):
        terms = [X, 0 * XX, np.zeros((8, 8)), np.diag(2 + step * np.arange(16))]
        return len(symmetries_of(patch, [locals_of(patch, terms, 1e-6)], (0, 0), (2,)).operations)

    patch = CHAIN.box([4], 4)
    assert mirrors(1e-8) > 0 == mirrors(9e-7)


@pytest.mark.slow
def test_a_coupling_that_is_zero_still_counts_under_jit():
    def family(x):
        return cj.Hamiltonian.chain([x[0] * X + x[1] * Z, XX + YY + (1 + x[2]) * ZZ])

    grid = np.array([[0, 0, 0], [3, 0, 0], [0, 3, 0], [1, 2, 0.5], [0, 0, -3]], float)
    run = jax.value_and_grad(lambda x: ground_energy(family(x), 10))
    compiled = jax.jit(run)
    energies, slopes = map(np.array, zip(*map(compiled, grid), strict=True))
    expected = [np.linalg.eigvalsh(family(x).matrix(10))[0] for x in grid]
    assert_allclose(energies, expected, atol=1e-11)
    # The last is a ferromagnet, which has a kink.
    assert_allclose(jax.vmap(run)(grid[:4])[1], slopes[:4], atol=1e-8)


@pytest.mark.slow
def test_the_susceptibility_to_a_field_that_breaks_su2():
    bond, change = XX + YY + ZZ, kron(X, Z) - kron(Z, X) + XX
    levels, vectors = np.linalg.eigh(open_chain([0 * X, bond], 10))
    mixing = vectors[:, 1:].T @ open_chain([0 * X, change], 10) @ vectors[:, 0]
    curvature = jax.hessian(lambda x: ground_energy(moved([0 * X, bond], [0 * X, change], x), 10))
    assert_allclose(curvature(0.0), -2 * np.sum(mixing**2 / (levels[1:] - levels[0])), atol=1e-8)


def structure(family, *couplings):
    """The sizes of the sectors that ``jit`` would use for a chain of 8 sites."""
    found = []

    def trace(*x):
        terms = generic_terms(family(*x))
        own = ground._cluster(
            CHAIN.box([8], len(terms)), ground.Site((2,), (0, 0)), terms, known=False
        )
        found.extend(map(largest_size, own.sectors))

    jax.eval_shape(trace, *couplings)
    return found


def test_under_jit_the_symmetries_are_those_of_all_couplings():
    p, chain = cj.sites.Pauli(), cj.Hamiltonian.chain
    xx, yy, zz = (o(0) * o(1) for o in (p.X, p.Y, p.Z))
    assert len(structure(lambda j: chain(j * (xx + yy + zz)), 1.0)) == 4
    assert len(structure(lambda j: chain(j * xx - (-(j * yy)) + zz * j), 1.0)) == 4
    assert len(structure(lambda j: j * chain([0 * X, XX + YY + ZZ]), 1.0)) == 4
    assert max(structure(cj.models.xxz, 1.0)) == 36
    assert max(structure(cj.models.ising, 0.0)) == 72
    # No unit hides a coupling, and two couplings are never taken for one.
    assert max(structure(lambda x: chain(x * (1e-30 * p.X(0)) + xx + yy), 0.0)) == 72
    assert max(structure(lambda x: chain(1e-30 * p.X(0) + x * (xx + yy)), 0.0)) == 72
    assert max(structure(lambda x: chain((x + 1) * xx + (x + 2) * yy + p.Z(0)), 0.0)) == 72
    assert max(structure(lambda x: chain([0 * X, XX + YY]) + x * p.X(0) - p.Z(0), 0.0)) == 136


@pytest.mark.slow
def test_a_gradient_lowers_for_cuda_in_a_program_that_does_not_grow_with_the_states():
    def lines(sites):
        slope = jax.jit(jax.grad(lambda x: ground_energy(cj.models.xxz(x), sites)))
        text = jax.export.export(slope, platforms=["cuda"])(0.5).mlir_module()
        assert "lapack" not in text
        return text.count("\n")

    assert lines(22) < 1.5 * lines(20)


@pytest.mark.slow
def test_a_search_that_has_not_converged_is_reported(monkeypatch):
    monkeypatch.setattr(lowest, "_MOST_STEPS", 12)
    # No other test has a cluster of this shape, whose program would be there already.
    result = cj.cluster_sum(cj.Hamiltonian.chain([0.3 * X, XX + YY + 0.4 * ZZ]), 11, 1)
    assert result.status == cj.Status.SOLVER_FAILED


@pytest.mark.slow
def test_float32_after_the_model_was_traced_in_float64():
    model = jax.jit(cj.models.xxz)
    assert model(-0.5).terms[1].dtype == np.float64
    with jax.enable_x64(False):
        energy = ground_energy(cj.models.xxz(-0.5), 10)
    assert energy.dtype == np.float32
    assert_allclose(energy, np.linalg.eigvalsh(cj.models.xxz(-0.5).matrix(10))[0], atol=2e-5)


@pytest.mark.slow
def test_a_box_of_four_by_four_spins():
    s = cj.sites.Spin(1 / 2)
    pairs = [((0, i), (1, i)) for i in range(4)] + [((0, i), (0, i + 1)) for i in range(3)]
    h = cj.Hamiltonian.chain(sum(o(*a) * o(*b) for a, b in pairs for o in (s.Sx, s.Sy, s.Sz)))
    assert_allclose(ground_energy(h, 4), -9.1892070652, atol=1e-10)


@pytest.fixture
def same_step(monkeypatch):
    """Compare with the dense solver, with sectors for every cluster of over 64 states."""
    monkeypatch.setattr(cluster_solver, "_LARGE", 64)
    monkeypatch.setattr(cluster_solver, "_STATES_A_KEPT_STATE", 1)

    def step(family, scheme, x):
        result = cj.renormalize(family(x), scheme)
        values = jnp.concatenate([term.ravel() for term in result.hamiltonian.terms])
        return jnp.append(values, result.diagnostics.smallest_accepted), result.status

    def compare(family, *sizes, slope=False, **options):
        found = []
        for solver in ("auto", "dense"):
            run = functools.partial(step, family, cj.Scheme(*sizes, solver=solver, **options))
            found.append(jax.jvp(run, (0.0,), (1.0,), has_aux=True) if slope else run(0.0))
        # The Krylov solver's vectors are good to 1e-10, and derivatives divide by level spacings.
        for ours, dense, allowed in zip(*found, (1e-9, 1e-6, 0), strict=False):
            assert np.isfinite(dense).all()
            assert_allclose(ours, dense, atol=allowed)

    return compare


@pytest.mark.parametrize(("seed", "min_overlap"), [(0, 0.2), (1, 0.7)])
@pytest.mark.parametrize("name", slow_but("Z2", MODELS))
def test_a_step_agrees_with_the_dense_solver(name, seed, min_overlap, same_step):
    family = functools.partial(moved, *random_model(name, seed))
    sizes = (3, 2, 3) if len(family(0).terms[0]) == 2 else (3, 3, 2)
    same_step(family, *sizes, min_overlap=min_overlap)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["none", "Z2", "flip", "mirror times flip"])
def test_the_derivative_of_a_step_in_a_direction_without_symmetry(name, same_step):
    same_step(functools.partial(moved, *random_model(name)), 4, 2, 2, slope=True)


@pytest.mark.slow
def test_the_derivative_of_a_step_through_multiplets(same_step):
    terms = [0 * X, XX + YY + ZZ]
    same_step(functools.partial(moved, terms, random_model("none")[1]), 4, 4, 2, slope=True)


@pytest.mark.slow
@pytest.mark.parametrize("pairing", [0, 0.6])
def test_fermions_that_pass_each_other(pairing, same_step):
    f = cj.sites.Fermion()
    h = f.cdag(0) * f.c(1) + 0.4 * f.cdag(0) * f.c(2) + pairing * f.c(0) * f.c(2)
    h = h + h.dagger() + 0.7 * f.n(0) * f.n(1) - 0.3 * f.n(0)
    same_step(lambda _: cj.Hamiltonian.chain(h), 4, 2, 2)


@pytest.mark.slow
def test_electrons_with_their_spin(same_step):
    same_step(lambda _: cj.models.hubbard(4.0), 2, 4, 2)


@pytest.mark.slow
def test_the_point_group_of_a_plane_with_spins_and_with_fermions(same_step):
    s, f = cj.sites.Spin(1 / 2), cj.sites.Fermion()
    spins = sum(o(0, 0) * o(*to) for o in (s.Sx, s.Sy, s.Sz) for to in ((0, 1), (1, 0)))
    same_step(lambda _: cj.Hamiltonian.on(SQUARE, spins), (2, 2), 4, 2)
    hops = f.cdag(0, 0) * (f.c(0, 1) + f.c(1, 0))
    fermions = hops + hops.dagger() + f.n(0, 0) * (f.n(0, 1) + f.n(1, 0) + 1)
    same_step(lambda _: cj.Hamiltonian.on(SQUARE, fermions), (2, 2), 2, 2)


@pytest.mark.slow
def test_sectors_that_are_solved_side_by_side_give_the_first_releases_step():
    step = cj.renormalize(cj.models.ising(0.2), cj.Scheme(3, 2, 5))
    sizes = [2.2826032, 0.11645542, 0.02014955, 0.00751111, 0.00389048]
    assert step.ok
    assert_allclose(step.diagnostics.term_sizes, sizes, atol=1e-8)


SPREAD = """
import corejax as cj
from corejax._exact import reached, remnants
from corejax._runtime import programs
remnants._ON_HOST, reached._DENSE, reached._SIDE_BY_SIDE = 0, 0, (0, 10**9)
used, run = set(), programs.run
def watched(call, *rest):
    found = run(call, *rest)
    if "_exact" in call.name:
        used.add((call.name.split(".")[-1], found[0].devices().pop().id))
    return found
programs.run = watched
print(cj.cluster_sum(cj.models.xxz(-0.5), 5, 2).cluster_energies[-1])
print(cj.renormalize(cj.models.heisenberg(), cj.Scheme(3, 2, 4)).hamiltonian.terms[1][0, 0])
print(*(sum(name == own for name, _ in used) for own in ("_lowest", "_advanced")))
"""


@pytest.mark.slow
def test_sectors_are_spread_over_the_devices():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", SPREAD], env=env, capture_output=True, text=True)
    assert not done.stderr
    step = cj.renormalize(cj.models.heisenberg(), cj.Scheme(3, 2, 4))
    energy = np.linalg.eigvalsh(cj.models.xxz(-0.5).matrix(10))[0]
    expected = [energy, step.hamiltonian.terms[1][0, 0], 2, 2]
    assert_allclose(np.array(done.stdout.split(), float), expected, atol=1e-11)
