"""`solve` with no scheme: what it chooses, and that its scheme repeats it."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._runtime.tables import with_bar
from corejax._solve import growing_rings, of_chain
from helpers import central_difference, numbers


@pytest.mark.slow
def test_a_paramagnet_gets_boxes_that_rings_confirm():
    h, known = cj.models.ising(0.1), cj.models.ising_exact(0.1)
    result = cj.solve(h, budget=23)
    assert isinstance(result.scheme, cj.Expansion) and result.phase == cj.Phase.DISORDERED
    assert abs(result.energy - known.energy) <= result.energy_error < 1e-6
    assert abs(result.dispersion(0)[0] - known.gap) <= result.gap_error < 1e-3
    assert "from boxes" in result.message and "agree" in result.message
    assert_allclose(numbers(cj.solve(h, result.scheme)), numbers(result), atol=1e-12)


@pytest.mark.slow
def test_boxes_that_rings_contradict_are_dropped(monkeypatch):
    honest = of_chain.growing_boxes

    def misled(*arguments):
        return (dataclasses.replace(own, gap=own.gap + 0.1) for own in honest(*arguments))

    monkeypatch.setattr(of_chain, "growing_boxes", misled)
    result = cj.solve(cj.models.ising(0.1), budget=23)
    assert isinstance(result.scheme, cj.Rings)
    assert abs(result.gap - cj.models.ising_exact(0.1).gap) <= result.gap_error


def test_an_ordered_chain_gets_rings_and_a_derivative():
    def gap(lam):
        result = cj.solve(cj.models.ising(lam), budget=1)
        return result.gap, result

    slope, result = jax.grad(gap, has_aux=True)(0.7)
    assert isinstance(result.scheme, cj.Rings) and result.phase == cj.Phase.ORDERED
    expected = central_difference(lambda x: cj.models.ising_exact(x).gap, 0.7, 1e-5)
    assert_allclose(slope, expected, atol=1e-3)
    again = cj.scan(cj.models.ising, [0.7], result.scheme)
    assert_allclose(np.ravel(numbers(again)), numbers(result), atol=1e-9)


def test_rings_grow_until_the_tolerance_is_met_or_the_budget_spent():
    h = cj.models.ising(0.54)
    poor = cj.solve(h, budget=0.1)
    loose, tight = (cj.solve(h, tolerance=x, budget=4.5) for x in (1e-3, 1e-9))
    assert poor.scheme.sites < loose.scheme.sites < tight.scheme.sites
    assert loose.energy_error <= 1e-3 and "budget" not in loose.message
    assert tight.ok and "budget was spent" in tight.message


@pytest.mark.slow
def test_an_exact_energy_does_not_end_the_search_for_a_gap():
    result = cj.solve(cj.models.j1j2(0.5), budget=8)
    assert result.phase == cj.Phase.DIMERIZED and abs(result.gap - 0.234) < result.gap_error < 0.03


@pytest.mark.slow
def test_a_plane_gets_boxes():
    h = cj.models.transverse_ising(2, lattice=cj.lattices.square())
    result = cj.solve(h, budget=16)
    assert result.scheme == cj.Expansion(9) and result.phase == cj.Phase.ORDERED
    assert abs(result.energy + 2.511307) <= result.energy_error < 1e-3
    assert abs(result.gap - 5.270) <= result.gap_error < 0.2


@pytest.mark.slow
def test_a_large_site_is_thinned_by_a_step(monkeypatch):
    """The Ising chain, with four more states a site that are high up and weakly coupled."""
    monkeypatch.setattr(growing_rings, "_A_STEP", 0.5)
    known, low = cj.models.ising_exact(0.57), np.eye(6, 2)
    onsite, bond = map(np.asarray, cj.models.ising(0.57).terms)
    onsite = low @ onsite @ low.T + np.diag([0, 0, 9, 9, 9, 9.0])
    bond = np.kron(low, low) @ bond @ np.kron(low, low).T
    result = cj.solve(cj.Hamiltonian.chain([onsite, bond]), tolerance=1e-7, budget=2.5)
    assert result.scheme.step.keep == 2 and "keeps 2 states" in result.message
    assert (
        result.phase == cj.Phase.ORDERED and abs(result.gap - known.gap) < result.gap_error < 1e-2
    )


def test_a_summary_shows_the_digits_that_count():
    assert with_bar(-0.94984281, 2.34e-5) == "-0.949843 +- 2.3e-05"
    assert with_bar(-1e-17, 0.3) == "0 +- 0.3" and with_bar(np.nan, np.nan) == "nan"
    assert with_bar(1.23456e-20, 1e-23) == "1.2346e-20 +- 1e-23"
    found = cj.scan(cj.models.ising, [0.7], cj.Rings(12))
    with pytest.raises(ValueError, match="one point"):
        print(found.summary)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda h: cj.solve(h, tolerance=0), ValueError, "above zero"),
        (lambda h: cj.solve(h, budget="1 min"), ValueError, "above zero"),
        (lambda h: cj.solve(h, cj.Rings(), budget=5), ValueError, "fixes the clusters"),
        (lambda h: cj.solve(h, cj.Scheme()), TypeError, "A Scheme is for flow"),
        (lambda h: cj.solve(cj.models.ising), TypeError, "Call the model"),
        (lambda h: cj.solve(cj.models.ising(np.nan)), ValueError, "NaN"),
        (lambda h: jax.jit(cj.solve)(h), TypeError, "Inside jit"),
        (
            lambda h: jax.vmap(lambda x: cj.solve(cj.models.ising(x), budget=0.01))(np.ones(2)),
            TypeError,
            "Inside vmap",
        ),
    ],
)
def test_bad_input_names_its_remedy(call, error, words):
    with pytest.raises(error, match=words):
        call(cj.models.ising(0.3))
