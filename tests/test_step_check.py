"""A step held against its original model."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import identity, kron
from scipy.sparse.linalg import eigsh

import corejax as cj
from corejax._step import patch_levels
from helpers import PAPER, QUICK
from reference import open_chain
from test_step_groups import DIMERS, SPIN, SQUARE, bosons, dimers, ising, on_torus

TWO_DIMERS = cj.lattices.Tile(sum(DIMERS.blocks, ()), [(1, 0), (0, 1)])
PAIRS = cj.Scheme(TWO_DIMERS, 4, 2, states=cj.kept.InSectors({"Sz": [0, 1, 1, 2]}))


def test_its_levels_are_those_of_both_models_in_each_sector():
    h = (cj.models.xxz(0.7) + 3).with_symmetries({"Sz": cj.Symmetry.u1(SPIN.Sz(0))})
    step = cj.renormalize(h, PAPER)
    found, blocks = step.check, len(step.check.blocks)
    assert blocks > PAPER.range and (np.diff(found.exact) >= 0).all()
    assert_allclose(np.unique(found.charges["Sz"]) * 3 * blocks, np.arange(blocks + 1) - blocks / 2)
    for filling in np.unique(found.charges["Sz"]):
        rows, charges = found.charges["Sz"] == filling, {"Sz": round(6 * blocks * filling) / 2}
        exact = cj.levels(h, 3 * blocks, int(rows.sum()), charges=charges).energies
        effective = cj.levels(step.hamiltonian, blocks, int(rows.sum()), charges=charges).energies
        assert_allclose([found.exact[rows], found.effective[rows]], [exact, effective], atol=1e-9)
    assert "for Sz from -0.167 to 0.167 a site" in repr(found) and "<table>" in found._repr_html_()


def test_an_exact_step_has_no_error_and_a_charge_need_not_be_declared():
    found = cj.renormalize(cj.models.xxz(0.7), cj.Scheme(2, 4, 2)).check
    assert found.errors.max() < 1e-10 and found.holds.all() and not found.overbound
    assert found.fillings == {"Q[0, 1]": (0, 1)}


def test_the_energy_up_to_which_it_holds_ends_below_the_dropped_states():
    """A site's third state lies at 1.5, below any pair of the kept excitations."""
    site = cj.sites.Site(H=np.diag([0, 1, 1.5]), X=np.eye(3, k=1) + np.eye(3, k=-1))
    h = cj.Hamiltonian.chain(site.H(0) + 0.02 * site.X(0) * site.X(1))
    found = cj.renormalize(h, cj.Scheme(1, 2, 2)).check
    assert found.holds.tolist() == 4 * [True] + 2 * [False] and 0.95 < found.energy < 1.05
    assert_allclose(found.exact[4] - found.exact[0], 1.5, atol=0.01)


@pytest.mark.slow
def test_a_lower_band_of_dropped_states_enters_the_bar_of_the_gap():
    """In this Mott insulator a hole is cheaper than a particle, whose band is twice as wide."""
    b = cj.sites.Site(n=np.diag([0.0, 1, 2]), b=np.diag([1, 2**0.5], 1))
    hop = b.b(0).dagger() * b.b(1)
    h = cj.Hamiltonian.chain(
        b.n(0) * (b.n(0) - 1) / 2 - 0.48 * b.n(0) - 0.08 * (hop + hop.dagger())
    )
    step, known = cj.renormalize(h, cj.Scheme(1, 2, 3)), cj.solve(h, cj.Rings(10))
    found, alone = (cj.solve(x, cj.Rings(10)) for x in (step, step.hamiltonian))
    assert alone.gap_error < 0.01 and 0.08 < found.gap - known.gap < found.gap_error
    assert step.check.energy < alone.gap


def test_two_dimers_in_a_block_are_overbound_at_half_saturation():
    with pytest.warns(RuntimeWarning, match="far below the original.*for Sz from 0 to 0.06"):
        step = cj.renormalize(dimers(0.5), PAIRS)
    assert step.status == cj.Status.OVERBOUND and step.check.overbound
    levels = [on_torus(h, (2, 2), 4) for h in (step.hamiltonian, dimers(0.5))]
    assert_allclose(levels, [-2.90, -2.31], atol=0.005)
    half = step.check.errors[step.check.charges["Sz"] == 0.25].max()
    assert np.ptp(levels) / 16 < half
    assert cj.renormalize(dimers(0.5), PAIRS, check=False).ok
    assert not bosons(dimers(0.5), 3).check.overbound


@pytest.mark.slow
def test_a_solution_is_flagged_only_if_the_overbound_states_lie_low():
    def solved(field):
        h = dimers(0.5, -field * sum(SPIN.Sz(0, 0, i) for i in range(4)))
        step = cj.renormalize(h, PAIRS, check=False)
        return cj.solve(step, cj.Expansion(6, bands=0))

    with pytest.warns(RuntimeWarning, match="far below the original"):
        assert solved(1.3).status == cj.Status.OVERBOUND
    spin_one = cj.renormalize(cj.models.bilinear_biquadratic(0), cj.Scheme(2, 4, 2), check=False)
    result = cj.solve(spin_one, cj.Rings(8))
    assert spin_one.check.overbound and result.ok
    assert abs(result.energy + 1.401484) < result.energy_error < 0.02


@pytest.mark.slow
def test_terms_that_grow_with_the_range_are_flagged_unless_the_original_has_them():
    """A step of single sites keeps a term on three of them exactly."""
    pauli = cj.sites.Pauli()
    h = cj.Hamiltonian.chain(0.1 * pauli.Z(0) + pauli.X(0) * pauli.Z(1) * pauli.X(2))
    assert cj.renormalize(h, cj.Scheme(1, 2, 3)).ok
    # In an ordered cubic magnet, 15 clusters of three blocks outweigh the 3 of two.
    h = ising(cj.lattices.cubic(), [3.0], (1, 0.7, 0.4))
    with pytest.warns(RuntimeWarning, match="its terms grow with the range"):
        assert cj.renormalize(h, cj.Scheme((2, 1, 1), 2, 3)).check.overbound


def test_it_waits_under_a_trace_and_is_saved_once_it_has_run(tmp_path, monkeypatch):
    def step_at(lam):
        return cj.renormalize(cj.models.ising(lam), QUICK)

    step, batch = step_at(0.3), jax.vmap(step_at)(np.array([0.3, 0.4]))
    assert jax.tree.structure(step) == jax.tree.structure(batch)
    with pytest.raises(ValueError, match="Take one out of a batch"):
        _ = batch.check
    assert_allclose(jax.tree.map(lambda x: x[0], batch).check.effective, step.check.effective)
    cj.save(tmp_path / "step", step)
    monkeypatch.setattr(patch_levels, "_LARGEST", 0)
    assert repr(cj.load(tmp_path / "step").check) == repr(step.check)
    assert step_at(0.3).check is None


@pytest.mark.slow
def test_it_flags_under_any_trace_if_it_is_always_asked_for():
    """Spins 1 are overbound near saturation, unless their blocks hardly interact."""
    spin = cj.sites.Spin(1).S

    def step_at(weak, check="always"):
        h = cj.Hamiltonian.chain(spin(0, 0) @ spin(0, 1) + weak * spin(0, 1) @ spin(1, 0))
        step = cj.renormalize(h, cj.Scheme(1, 4, 2), check=check)
        return step.hamiltonian.terms[0][0, 0], step.status

    weak, expected = np.array([0.05, 1.0]), [0, cj.Status.OVERBOUND]
    with pytest.warns(RuntimeWarning, match="far below the original"):
        assert [step_at(x, True)[1] for x in weak] == expected
    for batched in (jax.vmap(step_at), jax.jit(jax.vmap(step_at))):
        assert batched(weak)[1].tolist() == expected
    slope, status = jax.grad(step_at, has_aux=True)(1.0, True)
    assert status == 0
    with pytest.warns(RuntimeWarning, match="far below the original"):
        assert jax.grad(step_at, has_aux=True)(1.0) == (slope, cj.Status.OVERBOUND)
    with pytest.raises(ValueError, match="True, False or 'always', not 'never'"):
        step_at(1.0, "never")


def test_the_patch_is_the_open_chain_as_it_was_written():
    h = cj.models.transverse_ising(2.0) + 1.5
    found = cj.renormalize(h, cj.Scheme(5, 1, 2)).check
    assert len(found.blocks) == 3
    assert_allclose(found.exact, cj.levels(h, 15).energies)
    pairs, singles = (
        np.linalg.eigvalsh(open_chain([*map(np.asarray, h.terms)], n))[0] for n in (10, 5)
    )
    assert_allclose(found.effective, 2 * pairs - singles)


@pytest.mark.slow
def test_a_patch_holds_the_clusters_that_a_diameter_leaves_out():
    scheme = cj.Scheme((2, 2), 2, 4, diameter=1.42)
    blocks = cj.renormalize(cj.models.transverse_ising(4.0, lattice=SQUARE), scheme).check.blocks
    assert np.ptp(blocks, axis=0).max() >= 2


@pytest.mark.slow
def test_small_sectors_of_a_large_patch():
    """A polarized chain is checked on 21 spins. On 27, finding its small sectors is too slow."""
    h = cj.models.xxz(0.5) - 3 * SPIN.Sz(0)
    assert cj.renormalize(h, cj.Scheme(7, 1, 2)).check.errors.max() < 1e-10
    assert cj.renormalize(h, cj.Scheme(9, 1, 2)).check is None


@pytest.mark.slow
def test_single_precision_and_bad_input():
    found = cj.renormalize(cj.models.heisenberg(), QUICK, precision="float32").check
    wide = cj.renormalize(cj.models.heisenberg(), QUICK).check
    assert_allclose(found.errors.max(), wide.errors.max(), rtol=1e-3)
    assert jax.jit(lambda x: cj.renormalize(cj.models.xxz(x), QUICK))(np.nan).check is None


@pytest.mark.slow
def test_the_observables_on_the_patch_are_those_of_plain_numpy():
    """Without regrouping, the open chain of blocks is made of the step's own terms."""
    x, signs = cj.sites.Pauli().X(0), {"uniform": 1, "staggered": -1}
    observables = {"uniform": x, "staggered": cj.Modulated(x)}
    given = cj.Hamiltonian.chain(cj.models.transverse_ising(0.8).terms, observables=observables)
    step = cj.renormalize(given, cj.Scheme(3, 2, 2, regroup=False))
    blocks = len(step.check.blocks)

    def between_two_lowest(h, sites):
        def summed(terms, sign=1):
            return sum(
                sign**i * kron(kron(identity(2**i), term), identity(2 ** (sites - i - n)))
                for n, term in enumerate(map(np.asarray, terms), 1)
                for i in range(sites - n + 1)
            )

        first, second = eigsh(summed(h.terms), 2, which="SA")[1].T
        return {n: abs(first @ summed(h.observables[n], x) @ second) for n, x in signs.items()}

    true, rough = (
        between_two_lowest(given, 3 * blocks),
        between_two_lowest(step.hamiltonian, blocks),
    )
    for name in signs:
        miss = step.check._observed[name].miss
        assert_allclose(miss, abs(true[name] - rough[name]), rtol=1e-5)
        assert miss > 1e-3


@pytest.mark.slow
def test_a_step_that_keeps_every_state_misses_no_observable():
    """Fermions in a plane hop between sites that are not adjacent in the patch's order."""
    f, square = cj.sites.Fermion(), cj.lattices.square()
    x, y = (f.cdag(0, 0) * f.c(*a) + f.cdag(*a) * f.c(0, 0) for a in ((1, 0), (0, 1)))
    h = cj.Hamiltonian.on(square, -x - 0.7 * y + 0.4 * f.n(0, 0) * f.n(0, 1) - 0.3 * f.n(0, 0))
    observables = {"y": y, "wave": cj.Modulated(x + f.n(0, 0), (2 * np.pi / 3, np.pi / 2))}
    step = cj.renormalize(h, cj.Scheme((2, 1), 4, 2), observables=observables)
    assert step.check._observed.keys() == observables.keys()
    for miss, swing in step.check._observed.values():
        assert miss < 1e-6 * swing


@pytest.mark.slow
def test_excited_levels_that_mix_otherwise_do_not_count_against_an_observable():
    """The dimers are exact, and the bond tells a boson on one of them from one on the other."""
    bond = {"bond": SPIN.S(0, 0, 0) @ SPIN.S(0, 0, 1)}
    scheme = cj.Scheme(DIMERS, 2, 3, states=cj.kept.InSectors({"Sz": [0, 1]}))
    miss, swing = cj.renormalize(dimers(0.3), scheme, observables=bond).check._observed["bond"]
    assert miss < 1e-6 and swing > 1
