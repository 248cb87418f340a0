"""`thermal`, against exact solutions, Monte Carlo and plain NumPy."""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import corejax as cj
import thermal_reference as exact
from corejax._kernel.perturbed_levels import shifts_of
from corejax._sequences.euler import limit_of_alternating
from corejax._tensors.spin import highest_weights, raising_of, summed_on
from corejax._thermal import spectra
from helpers import slow_but
from reference import open_chain, random_hermitian

L, SPIN, PAULI, FERMION = cj.lattices, cj.sites.Spin(1 / 2), cj.sites.Pauli(), cj.sites.Fermion()
pytestmark = pytest.mark.filterwarnings("ignore:corejax.*the sums hold:RuntimeWarning")


def connected(sites, **more):
    return cj.Expansion(sites, clusters="connected", **more)


def table(result, name="O"):
    """(..., the `NAMES`), of a result or of its errors."""
    curves = result.free_energy, result.energy, result.entropy, result.heat_capacity
    more = [x[name] for x in (result.observables, result.susceptibilities) if name in x]
    return np.stack([*curves, *more], axis=-1)


def assert_within_bars(result, log_z, widest):
    """At each temperature, all of which must be ok. 3e-8 is for the reference's differences."""
    known = [exact.thermodynamics(log_z, t) for t in np.asarray(result.temperatures)]
    values, bars = table(result), table(result.errors)
    assert result.ok.all() and bars.max() < widest
    assert (abs(values - np.array(known)[:, : values.shape[1]]) < bars + 3e-8).all()


def heisenberg(lattice, field=0.0):
    total = sum(SPIN.Sz(*a) for a in lattice.sites)
    bonds = sum(SPIN.S(*a) @ SPIN.S(*b) for a, b in lattice.bonds)
    return cj.Hamiltonian.on(lattice, bonds - field * total, observables={"O": total})


def xy_chain(x, y, field):
    terms = x * PAULI.X(0) * PAULI.X(1) + y * PAULI.Y(0) * PAULI.Y(1) + field * PAULI.Z(0)
    return cj.Hamiltonian.chain(-terms, observables={"O": PAULI.Z(0)})


def fermions(lattice, mu, hopping=-1):
    hop = sum(hopping * FERMION.cdag(*a) * FERMION.c(*b) for a, b in lattice.bonds)
    number = sum(FERMION.n(*a) for a in lattice.sites)
    return cj.Hamiltonian.on(lattice, hop + hop.dagger() - mu * number, observables={"O": number})


@pytest.mark.parametrize("couplings", slow_but((1, 0, 0.7), [(1, 0, 0.7), (1, 0, 1), (1, 1, 0.5)]))
def test_the_transverse_ising_and_xx_chains(couplings):
    """In the first, H does not conserve Z."""
    result = cj.thermal(xy_chain(*couplings), [4, 2, 1], cj.Expansion(8))
    assert_within_bars(result, exact.xy_chain(*couplings), 0.02)
    assert table(result.errors)[0].max() < 1e-7


@pytest.mark.slow
def test_the_ising_plane_holds_above_its_transition_and_is_flagged_below():
    lattice, critical = L.square(), 2 / np.arcsinh(1)
    h = cj.Hamiltonian.on(lattice, -sum(PAULI.Z(*a) * PAULI.Z(*b) for a, b in lattice.bonds))
    above = cj.thermal(h, [8, 5, 3.5], budget=5)
    assert_within_bars(above, exact.triangular_ising([1, 1, 0]), 0.06)
    # Far below, the sums settle again, on a state that has no order.
    with pytest.warns(RuntimeWarning, match="2 of 3 temperatures: the sums do not settle"):
        result = cj.thermal(h, [0.1, critical, 3.5], above.scheme)
    assert result.status.tolist() == 2 * [cj.Status.NOT_CONVERGED] + [0]
    assert critical < result.lowest_temperature <= 3.5
    assert f"hold down to T = {result.lowest_temperature:.3g}" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("sites", [11, 13])
def test_sums_that_rest_until_the_first_loop_closes(sites):
    """All trees of Ising triangles give one sum. The hexagon comes with the sixth triangle."""
    lattice = L.kagome()
    h = cj.Hamiltonian.on(lattice, -sum(PAULI.Z(*a) * PAULI.Z(*b) for a, b in lattice.bonds))
    result = cj.thermal(h, [12, 6, 4], cj.Expansion(sites, clusters="units"))
    assert np.ptp(result.partial_sums.energy[:, 1:6], axis=1).max() < 1e-10
    assert_within_bars(result, exact.kagome_ising(1), 0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["square", "triangular"])
def test_free_fermions_in_a_plane_at_any_filling(name):
    lattice = getattr(L, name)()
    for mu in -5, -2, -0.7, 0, 1.5, 4:
        result = cj.thermal(
            fermions(lattice, mu), len(lattice.bonds) * np.array([1.5, 1, 0.7]), connected(9)
        )
        hoppings = len(lattice.bonds) * [-1]
        assert_within_bars(result, exact.free_fermions(lattice.bonds, hoppings, [-mu], 2, 60), 0.04)


@pytest.mark.slow
def test_a_metal_too_dilute_for_any_cluster_is_flagged():
    """Every cluster's lowest level lies above μ, so the cold sums all agree on an empty lattice."""
    result = cj.thermal(fermions(L.square(), -3.8), [0.01, 2], connected(8))
    assert abs(result.partial_sums.observables["O"][0]).max() < 1e-8
    assert result.status.tolist() == [cj.Status.NOT_CONVERGED, 0]


def test_the_hubbard_model_without_hopping():
    def log_z(beta, h):
        return np.log(1 + 2 * np.exp(beta * (1 + h)) + np.exp(beta * (2 + 2 * h - 4)))

    h, number = cj.models.hubbard(4, 1, t=0, lattice=L.square()), cj.sites.Electron().n(0, 0)
    assert_within_bars(cj.thermal(h, [4, 1, 0.05], observables={"O": number}), log_z, 1e-8)


HEISENBERG = {
    "square": [
        (2, (-0.201565, 3e-6), (0.102254, 5e-6), (0.075924, 3e-6)),
        (0.935, (-0.4093, 1e-4), (0.346, 2e-3), (0.09372, 1e-5)),
        (0.6, (-0.5479, 1e-4), (0.464, 3e-3), (0.08568, 2e-5)),
    ],
    "triangular": [(1, (-0.3573, 3e-4), (0.177, 1e-3), (0.0814, 2e-4))],
    "kagome": [
        (1, (-0.28599, 5e-5), (0.1646, 2e-4), (0.10246, 2e-5)),
        (0.667, (-0.3460, 3e-4), (0.189, 1e-3), (0.1134, 1e-4)),
    ],
    "pyrochlore": [(1, (-0.3422, 5e-4), (0.157, 1e-3), (0.0818, 2e-4))],
}
"""T, and the energy, heat capacity and χ with their errors. Those of the square lattice below T = 1
are from ALPS's Monte Carlo, and the rest from a separate sum over clusters."""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["square", "triangular", "kagome"])
def test_the_heisenberg_model(name):
    temperatures, *columns = zip(*HEISENBERG[name], strict=True)
    known, errors = np.transpose(columns)
    result = cj.thermal(heisenberg(getattr(L, name)()), temperatures, budget=8)
    values, bars = table(result)[:, 1::2], table(result.errors)[:, 1::2]
    assert result.ok.all() and (abs(values - known) < bars + errors).all()
    assert (bars < [0.01, 0.03, 0.01] * abs(values))[np.array(temperatures) >= 1].all()
    assert result.scheme.clusters == ("units" if name == "kagome" else "connected")
    assert (abs(result.observables["O"]) < result.errors.observables["O"]).all()


def kubo(matrix, operator, beta):
    """ln Z, the mean, and the susceptibility, by the block-triangular exponential of Van Loan."""
    zero = 0 * matrix
    blocks = [[-matrix, operator.conj().T, zero], [zero, -matrix, operator], [zero, zero, -matrix]]
    z, first, second = map(
        np.trace, np.split(scipy.linalg.expm(beta * np.block(blocks))[: len(matrix)], 3, 1)
    )
    return np.array(
        [np.log(z), first / z / beta, (2 * second / z - abs(first / z) ** 2) / beta]
    ).real


@pytest.mark.parametrize("seed", slow_but(0, range(3)))
def test_the_partial_sums_of_a_chain_are_differences_of_open_ones(seed):
    """Complex terms on up to three sites, and an observable on two."""
    rng = np.random.default_rng(seed)
    terms, seen = ([random_hermitian(rng, 2**n) for n in range(1, m)] for m in (4, 3))
    h = cj.Hamiltonian.chain(terms, observables={"O": seen})
    sums = table(cj.thermal(h, 3.0, cj.Expansion(5)).partial_sums)[-1]
    longer, shorter = (kubo(open_chain(terms, n), open_chain(seen, n), 1 / 3) for n in (5, 4))
    assert_allclose([-sums[0] / 3, *sums[4:]], longer - shorter, atol=1e-11)


@given(st.integers(0, 2**32), st.sampled_from([0, 1e-13, 1e-7, 1e-3]))
def test_perturbed_levels_give_the_third_derivative_of_a_trace(seed, splitting):
    """At and near degeneracies. Van Loan's exponential holds one order of the three operators."""
    rng = np.random.default_rng(seed)
    energies = np.sort(rng.integers(3, size=6) + splitting * rng.random(6))
    changes = {1 << n: random_hermitian(rng, 6) for n in range(3)}
    shifts = shifts_of(energies, changes, 1e-5)
    found = sum((-1) ** n / [1, 2, 6][n - 1] * shifts[n, 7] @ np.exp(-energies) for n in (1, 2, 3))
    known = 0
    for order in itertools.permutations(changes.values()):
        blocks = np.kron(np.eye(4), np.diag(energies)) + 0j
        blocks[:18, 6:] += scipy.linalg.block_diag(*order)
        known += np.trace(scipy.linalg.expm(-blocks)[:6, 18:])
    # A splitting of δ just above the tie costs ε/δ², and one below it δ².
    assert_allclose(found, known, atol=1e-4 if splitting == 1e-3 else 1e-10)


@given(st.floats(-1.5, 0.7), st.floats(-3, 3), st.integers(6, 12))
def test_a_geometric_series_is_summed_even_if_it_grows(ratio, first, count):
    value, bar = jax.jit(limit_of_alternating)(np.cumsum(first * ratio ** np.arange(count)))
    assert abs(value - first / (1 - ratio)) <= bar < 1e-3


@pytest.mark.parametrize("raising", [raising_of(2), raising_of(3), np.diag([0, 1, 0], 1)])
def test_the_highest_weights_are_orthonormal_and_all_there(raising):
    found = {size: x.toarray() for size, x in highest_weights(raising, 4).items()}
    states = np.hstack(list(found.values()))
    assert sum(size * len(x.T) for size, x in found.items()) == len(raising) ** 4
    assert_allclose(states.T @ states, np.eye(len(states.T)), atol=1e-13)
    assert_allclose(summed_on(raising, states), 0, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["boxes", "connected", "units"])
def test_multiplets_give_the_same_sums_as_all_states(kind):
    """A susceptibility that breaks SU(2) takes the multiplets away, and the charge too."""
    scheme, h = cj.Expansion(9, clusters=kind), heisenberg(L.triangular(), 0.4)
    scheme = connected(6) if kind == "connected" else scheme
    quick, slow = (
        cj.thermal(h, [2.0], scheme, observables=more) for more in ({}, {"x": SPIN.Sx(0, 0)})
    )
    assert_allclose(table(quick.partial_sums), table(slow.partial_sums), atol=1e-10)
    # A weak field across the first only turns the moment.
    sums = slow.partial_sums
    assert_allclose(sums.susceptibilities["x"], sums.observables["O"] / 0.4, atol=1e-9)


@pytest.mark.slow
def test_every_kind_of_cluster_and_block_gives_one_answer():
    h = heisenberg(L.honeycomb(), 0.3)
    dimers = L.Groups([[(0, 0, 0), (0, 0, 1)]])
    schemes = (
        connected(9),
        cj.Expansion(12),
        connected(10, block=dimers),
        cj.Expansion(8, clusters="units"),
    )
    first, *others = (cj.thermal(h, [1.5], scheme) for scheme in schemes)
    for other in others:
        bars = table(first.errors) + table(other.errors)
        assert other.ok and (abs(table(first) - table(other)) < bars).all() and bars.max() < 0.01


@pytest.mark.parametrize("name", slow_but("square", ["square", "honeycomb"]))
def test_the_correlations_of_free_fermions(name):
    """With a flux, so that the sign of k matters; of a fermion, and of the density."""
    lattice, hopping, beta = getattr(L, name)(), -np.exp(0.4j), 0.25
    operators = {
        n: sum(x(*a) for a in lattice.sites) for n, x in (("c", FERMION.c), ("n", FERMION.n))
    }
    result = cj.thermal(
        fermions(lattice, 0.5, hopping), 1 / beta, connected(6), operators=operators
    )

    def occupations(angles):
        onsite = len(lattice.sites) * [-0.5]
        matrices = exact.bloch_matrices(
            lattice.bonds, len(lattice.bonds) * [hopping], onsite, angles
        )
        return np.linalg.inv(np.eye(len(onsite)) + scipy.linalg.expm(beta * matrices))

    angles, far = exact.angles(2, 12), (1, 0, 1)[: len(lattice.sites[0])]
    between = np.mean(occupations(angles)[:, sum(far[2:]), 0] * np.exp(1j * angles[:, 0]))
    for operator, known in ("c", between), ("n", -(abs(between) ** 2)):
        miss = abs(result.correlation(operator, far) - known)
        assert miss < result.errors.correlation(operator, far) < 1e-3
    k = np.array([0.7, -1.9])
    phases = np.exp(1j * np.array(lattice.basis) @ k)
    known = phases.conj() @ occupations((lattice.vectors @ k)[None])[0] @ phases / len(phases)
    # O(k) sums exp(ik·r) O, so it removes the fermion of momentum -k.
    miss = abs(result.structure_factor("c", -k) - known)
    assert miss < result.errors.structure_factor("c", -k) < 2e-3
    # The number is conserved, so its fluctuations are its susceptibility.
    sums = result.partial_sums
    assert_allclose(
        beta * sums.structure_factor("n", (0, 0)), sums.susceptibilities["O"], atol=1e-11
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("q", "block"), [(np.pi, None), (6 * np.pi / 19, None), (np.pi, 2), (2 * np.pi / 3, 3)]
)
def test_a_modulated_susceptibility_is_lindhards(q, block):
    hop = FERMION.cdag(0) * FERMION.c(1)
    observables = {"O": cj.Modulated(FERMION.n(0), q)}
    h = cj.Hamiltonian.chain(-hop - hop.dagger() - 0.3 * FERMION.n(0), observables=observables)
    result = cj.thermal(h, 1.5, cj.Expansion(9, block=block))
    k = exact.angles(1, 500) + 1e-3
    low, high = (-2 * np.cos(x) - 0.3 for x in (k, k + q))
    known = np.mean((np.tanh(high / 3) - np.tanh(low / 3)) / 2 / (high - low))
    assert abs(result.susceptibilities["O"] - known) < result.errors.susceptibilities["O"] < 0.01
    assert result.observables["O"] <= result.errors.observables["O"]


@pytest.mark.slow
def test_the_staggered_susceptibility_of_a_plane_is_the_uniform_one_of_its_twin():
    """To turn every other spin about z changes the sign of the couplings in the plane."""
    lattice, scheme = L.honeycomb(), connected(6)

    def sums(h, operator):
        return cj.thermal(h, 1.0, scheme, observables={"O": operator}).partial_sums.susceptibilities

    square = functools.partial(cj.models.xxz, lattice=L.square())
    staggered = sums(square(0.5), cj.Modulated(SPIN.Sx(0, 0)))
    assert_allclose(staggered["O"], sums(-square(-0.5), SPIN.Sx(0, 0))["O"], atol=1e-9)
    # Along the first vector, every other column of cells is turned.
    h, both = cj.models.xxz(0.5, lattice=lattice), SPIN.Sz(0, 0, 0) + SPIN.Sz(0, 0, 1)
    wave = {"O": cj.Modulated(both, (np.pi, 0))}
    single, double = (
        cj.thermal(h, 3.0, own, observables=wave) for own in (scheme, connected(12, block=(2, 1)))
    )
    bars = single.errors.susceptibilities["O"] + double.errors.susceptibilities["O"]
    assert abs(single.susceptibilities["O"] - double.susceptibilities["O"]) < bars < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bilayer", "shastry_sutherland", "ising", "chain"])
def test_a_gapped_phase_holds_down_to_zero_and_meets_solve(name):
    h = {
        "bilayer": cj.models.bilayer(5.0),
        "shastry_sutherland": cj.models.shastry_sutherland(0.4),
        "ising": cj.models.transverse_ising(5.0, lattice=L.square()),
        "chain": cj.models.dimerized(0.4),
    }[name]
    result, ground = cj.thermal(h, [1e-3, 0.5, 2], budget=3), cj.solve(h, cj.Series(5))
    assert result.ok.all() and result.lowest_temperature == 0
    bars = result.errors.energy[0] + ground.energy_error
    assert abs(result.energy[0] - ground.energy) < bars < 0.01 * abs(ground.energy)
    assert abs(result.entropy[0]) < 1e-9 and abs(result.heat_capacity[0]) < 1e-9


@pytest.mark.slow
def test_cold_correlations_are_those_of_solve():
    """Without time reversal or a mirror, so that k and -k differ."""
    X, Y, Z = PAULI.X, PAULI.Y, PAULI.Z
    h = cj.Hamiltonian.chain(
        -Z(0) + X(0) * (0.2 * X(1) + 0.15 * Y(1) + 0.1 * Z(1)) + 0.2 * Y(0) * Y(2)
    )
    operators, k = {"c": X(0) + 1j * Z(0) + 0.5j * Y(0)}, [0.7, -0.7]
    cold = cj.thermal(h, [0.01], cj.Expansion(9), operators=operators)
    ground = cj.solve(h, cj.Expansion(8), operators=operators)
    found, known = cold.structure_factor("c", k), ground.structure_factor("c", k)
    bars = cold.errors.structure_factor("c", k)[:, 0] + ground.errors.structure_factor("c", k)
    assert found.shape == (2, 1) and (abs(found[:, 0] - known) < bars).all()
    assert bars.max() < abs(known[0] - known[1]) / 4


@pytest.mark.slow
def test_one_set_of_spectra_serves_all_fields_and_temperatures(monkeypatch):
    def solved(field, temperature):
        return cj.thermal(heisenberg(L.kagome(), field) * 1.1, temperature, connected(5))

    def hubbard(mu):
        return cj.models.hubbard(3.3, mu, lattice=L.square())

    calls, real = [], spectra._of_sector
    monkeypatch.setattr(spectra, "_of_sector", lambda *args: calls.append(0) or real(*args))
    solved(0.0, 1.0), cj.scan(hubbard, [0.1], connected(4), temperatures=[2.0])
    first = len(calls)
    assert solved(0.7, 2.0).observables["O"] > 0.04
    densities = cj.scan(hubbard, [-1, 1.65, 4.3], connected(4), temperatures=[2.0]).observables
    assert len(calls) == first > 0
    # Particles and holes are alike about half filling.
    assert_allclose(densities["density"] + densities["density"][::-1], 2, atol=1e-3)


@pytest.mark.slow
def test_scales_far_apart():
    """At U = 2000 the Hubbard chain is Heisenberg's, with J = 4/U; the next order is 1e-6 of it."""
    e, j, scheme = cj.sites.Electron(), 4 / 2000, cj.Expansion(5)
    spins, electrons = (
        cj.thermal(h, j, scheme, observables={"O": cj.Modulated(z(0))}).partial_sums
        for h, z in ((j * cj.models.heisenberg(), SPIN.Sz), (cj.models.hubbard(2000, 1000), e.Sz))
    )
    assert_allclose(
        table(electrons)[:, [2, 3, 5]], table(spins)[:, [2, 3, 5]], rtol=1e-4, atol=1e-5
    )


@pytest.mark.slow
def test_bosons_are_flagged_where_their_cutoff_matters():
    b = cj.sites.Boson(4)
    hop = b.adag(0) * b.a(1)
    h = cj.Hamiltonian.chain(2 * b.n(0) - 0.2 * (hop + hop.dagger()), observables={"O": b.n(0)})
    result, levels = cj.thermal(h, [0.3, 5], cj.Expansion(4)), 2 - 0.4 * np.cos(exact.angles(1, 50))
    assert result.status.tolist() == [0, cj.Status.CUTOFF_TOO_LOW] and list(result.observables) == [
        "O"
    ]
    known = exact.thermodynamics(lambda x, h: -np.log1p(-np.exp(x * (h - levels))).mean(), 0.3)
    # The states beyond the cutoff would add about 1e-7.
    assert (abs(table(result)[0] - known) < table(result.errors)[0] + 1e-6).all()


@pytest.mark.slow
def test_a_step_reaches_low_temperatures_and_is_flagged_at_high_ones():
    """Blocks of three spins, weakly coupled. The whole model's boxes are the reference."""
    S = SPIN.S
    terms = S(0, 0) @ S(0, 1) + S(0, 1) @ S(0, 2) + 0.1 * S(0, 2) @ S(1, 0)
    observables = {"O": sum(SPIN.Sz(0, i) for i in range(3)), "middle": SPIN.Sz(0, 1)}
    h, temperatures = cj.Hamiltonian.chain(terms, observables=observables), [0.02, 0.05, 0.5]
    step = cj.renormalize(h, cj.Scheme(block=1, keep=2, range=3))
    result, whole = (
        cj.thermal(step, temperatures, budget=2),
        cj.thermal(h, temperatures, cj.Expansion(12)),
    )
    assert result.status.tolist() == [0, 0, cj.Status.OUT_OF_REACH]
    assert (abs(table(result) - table(whole)) < table(result.errors) + table(whole.errors)).all()
    assert result.errors.heat_capacity[0] < 0.02 * result.heat_capacity[0]
    assert result.errors.heat_capacity[0] < whole.errors.heat_capacity[0]
    assert np.isnan(result.susceptibilities["middle"]).all() and "'middle' is NaN" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("reach", [2, 3])
def test_the_bars_of_a_step_hold_its_own_error(reach):
    """Electrons at U = 12 as spins, against a model of far longer range and no step's bars."""
    h, half = cj.models.hubbard(12.0, mu=6.0), cj.kept.InSectors({"N": [1, 1]})
    step, longer = (cj.renormalize(h, cj.Scheme(1, 2, n, states=half)) for n in (reach, 5))
    result, alone, known = (
        cj.thermal(x, [0.1, 0.2], cj.Expansion(10))
        for x in (step, step.hamiltonian, longer.hamiltonian)
    )
    for name in ("free_energy", "energy", "entropy", "heat_capacity"):
        miss = abs(getattr(result, name) - getattr(known, name))
        assert (miss < getattr(result.errors, name)).all()
    assert result.ok.all() and abs(result.energy - known.energy)[1] > alone.errors.energy[1]


@pytest.mark.slow
def test_a_modulated_bond_needs_a_block_that_holds_its_period():
    """Else its susceptibility is not known, and must not read as zero."""
    hop = FERMION.cdag(0) * FERMION.c(1)
    bond = hop + hop.dagger()
    h = cj.Hamiltonian.chain(-bond, observables={"O": cj.Modulated(bond)})
    single, pairs = (cj.thermal(h, 1.5, cj.Expansion(10, block=n)) for n in (None, 2))
    assert single.ok and np.isnan(single.susceptibilities["O"]) and "its period" in single.message
    k = exact.angles(1, 500)
    known = np.mean(2 * np.sin(k) ** 2 * np.tanh(np.cos(k) / 1.5) / np.cos(k)) / 2
    assert abs(pairs.susceptibilities["O"] - known) < pairs.errors.susceptibilities["O"] < 1e-3


@pytest.mark.slow
def test_the_unit_of_energy_and_a_constant_observable_change_nothing():
    h, scheme = heisenberg(L.triangular(), 0.3), connected(6)
    plain = cj.thermal(h, [3.0, 0.3], scheme)
    joules = cj.thermal(1e-22 * h, [3e-22, 3e-23], scheme, observables={"one": [np.eye(2)]})
    assert plain.status.tolist() == joules.status.tolist() == [0, cj.Status.NOT_CONVERGED]
    units = [1e-22, 1e-22, 1, 1, 1, 1e22]
    assert_allclose(table(joules)[0] / units, table(plain)[0], rtol=1e-8)
    assert_allclose(table(joules.errors)[0] / units, table(plain.errors)[0], rtol=1e-4)


def test_bad_input_names_its_remedy():
    h, scheme = xy_chain(1, 0, 0.7), cj.Expansion(8)
    for arguments, options, error, text in (
        ((h, [1, 0]), {}, ValueError, "above zero. For the ground state, use solve"),
        ((h, [np.inf]), {}, ValueError, "finite"),
        ((h, []), {}, TypeError, "a real number or a list"),
        ((h, "300 K"), {}, TypeError, "a real number or a list"),
        ((h, np.ma.masked_less([1, 2], 2)), {}, ValueError, "masked"),
        ((h, scheme, 1), {}, TypeError, "come before the scheme"),
        ((h, 1, cj.Series(4)), {}, TypeError, "need an Expansion"),
        ((h, 1, cj.Expansion(6, bands=1)), {}, ValueError, "no reference"),
        ((h, 1, cj.Expansion(2)), {}, ValueError, "sites=3 or more"),
        ((h, 1, cj.Expansion(40)), {}, MemoryError, "Lower sites"),
        ((h, 1, scheme), {"budget": 3}, ValueError, "fixes the clusters"),
        ((jax.tree.map(lambda x: x * np.nan, h), 1, scheme), {}, ValueError, "NaN"),
        ((xy_chain, 1), {}, TypeError, "Call the model"),
        ((cj.models.su2_gauge(1.0), 1), {}, ValueError, "Gauss's law"),
    ):
        with pytest.raises(error, match=text):
            cj.thermal(*arguments, **options)
    with pytest.raises(ValueError, match="operators="):
        cj.thermal(h, [4, 2, 1], scheme).structure_factor("O", 0.0)


def test_an_observable_that_cannot_fluctuate_raises_no_alarm():
    """Its susceptibility is round-off, and as often negative as not."""
    terms, temperatures = cj.models.heisenberg().terms, np.linspace(0.4, 3, 200)
    for size in np.random.default_rng(0).uniform(0.5, 2, 8):
        h = cj.Hamiltonian.chain(terms, observables={"filling": [size * np.eye(2)]})
        result = cj.thermal(h, temperatures, cj.Expansion(8))
        assert result.ok.all()
        assert_allclose(result.susceptibilities["filling"], 0, atol=1e-9)
