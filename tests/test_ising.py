"""Block 3, keep 2, range 3: the Ising chain and its neighbours."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
import reference
from helpers import PAPER, PLATFORM, XX, YY, ZZ, chain, numbers
from reference import ONE, X, Z, ising_terms, kron

# λ, energy, dE/dλ, gap, magnetization: from a separate dense implementation of the paper.
TABLE = np.array(
    [
        (0, -1, 0, 2, 0),
        (0.1, -0.993892667, 0.120913, 1.665, 0),
        (0.3, -0.949872385, 0.294398, 0.882, 0),
        (0.45, -0.907311271, 0.213618, 0.231, 0),
        (0.5, -0.900650831, 0.006576, 0.0111, 0),
        (0.55, -0.907501642, -0.214763, 0.2063, 0.853502),
        (0.7, -0.949861904, -0.294173, 0.8528, 0.963714),
        (1, -1, 0, 2, 1),
    ]
)
GRID = np.linspace(0, 1, 1001)


@pytest.fixture(scope="module")
def fine():
    return cj.scan(cj.models.ising, GRID, PAPER)


@pytest.mark.parametrize(("lam", "energy", "slope", "gap", "magnetization"), TABLE)
def test_the_reference_table(lam, energy, slope, gap, magnetization):
    result = cj.flow(cj.models.ising(lam), PAPER)
    assert result.ok and (result.device, result.precision) == (PLATFORM, "float64")
    assert result.fixed_point == (cj.FixedPoint.ORDERED if lam > 0.5 else cj.FixedPoint.DISORDERED)
    assert_allclose(result.energy, energy, rtol=0, atol=1e-7)
    assert_allclose(result.gap, gap, rtol=0.015)
    assert_allclose(result.observables["magnetization"], magnetization, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_the_reference_slopes_and_finite_ones_everywhere():
    result = cj.scan(cj.models.ising, np.append(TABLE[:, 0], GRID[::10]), PAPER, derivatives=1)
    assert_allclose(result.first.energy[: len(TABLE)], TABLE[:, 2], rtol=0, atol=1e-5)
    energy, gap, magnetization = (slope[len(TABLE) :] for slope in numbers(result.first))
    assert np.isfinite(energy).all() and np.isfinite(magnetization).all()
    # At the two ends the gap is 2 - π|λ - end|, which has no derivative.
    assert np.isnan(gap).tolist() == [True] + 99 * [False] + [True]


@pytest.mark.slow
def test_the_energy_on_a_fine_grid(fine):
    assert fine.ok.all()
    assert np.abs(fine.energy / cj.models.ising_exact(GRID).energy - 1).max() < 5e-4


@pytest.mark.slow
def test_no_spike_on_a_fine_grid(fine):
    _, gap, magnetization = map(np.asarray, numbers(fine))
    ordered = np.asarray(fine.fixed_point == cj.FixedPoint.ORDERED)
    assert np.array_equal(ordered, GRID > 0.502564)
    error = gap - cj.models.ising_exact(GRID).gap
    assert np.abs(error).max() < 0.025
    assert np.abs(np.diff(error)).max() < 0.01
    assert np.abs(magnetization[~ordered]).max() < 1e-10
    assert (np.diff(magnetization[ordered]) > 0).all() and (np.diff(gap[ordered]) > 0).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:corejax. 1 of 251 points. keep cuts")
def test_float32_is_as_accurate_as_documented(fine):
    single = cj.scan(cj.models.ising, GRID[::4], PAPER, precision="float32")
    # At λ = 0.176 two levels of the third block are 3e-6 apart, so round-off decides the flag.
    assert (single.ok | (GRID[::4] == 0.176)).all() and single.precision == "float32"
    for low, high, bound in zip(numbers(single), numbers(fine), (2e-5, 5e-3, 1e-3), strict=True):
        assert low.dtype == np.float32
        assert_allclose(low, high[::4], rtol=0, atol=bound)


@pytest.mark.parametrize("lam", [0.05, 0.41, 0.62, 0.93])
def test_agrees_with_numpy(lam):
    energy, gap, magnetization = numbers(cj.flow(cj.models.ising(lam), PAPER))
    expected = reference.flow(ising_terms(lam), [X])
    assert_allclose([energy, magnetization], expected[:3:2], rtol=0, atol=1e-9)
    assert_allclose(gap, expected[1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lam", "onsite", "bond", "energy", "gap"),
    [(0.3, 0 * X, -0.1 * ZZ, -1.0435326, 1.25588), (0.5, -0.1 * X, 0 * ZZ, -0.9795840, 1.3455)],
)
def test_intruders_stay_out_of_perturbed_chains(lam, onsite, bond, energy, gap):
    """The expected values are from exact diagonalization."""
    field, exchange = ising_terms(lam)
    h = chain([field + onsite, exchange + bond])
    # The gap depends on the threshold: the default suits generic chains, and 0.1 these two.
    for scheme, bound in ((PAPER, 0.03), (cj.Scheme(3, 2, 3, min_overlap=0.1), 0.01)):
        result = cj.flow(h, scheme)
        assert_allclose(result.energy, energy, atol=2e-5)
        assert_allclose(result.gap, gap, rtol=bound)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 10])
def test_intruders_that_a_lower_threshold_admits_stay_out(seed):
    terms = reference.random_chain(seed)
    part = kron(terms[0], np.eye(512)) + kron(terms[1], np.eye(256))
    ring, shift = 0, np.arange(1024).reshape(2, -1).T.ravel()
    for _ in range(10):
        ring, part = ring + part, part[np.ix_(shift, shift)]
    levels = np.linalg.eigvalsh(ring)
    assert_allclose(cj.flow(chain(terms), PAPER).gap, levels[1] - levels[0], rtol=0.03)


@pytest.mark.parametrize("lam", [0.3, 0.7])
@pytest.mark.parametrize(("unit", "offset"), [(1e-23, 0), (1e9, 0), (1, 1e3)])
def test_units_and_offsets_carry_through(lam, unit, offset):
    field, bond = ising_terms(lam)
    energy, gap, magnetization = numbers(
        cj.flow(chain([unit * field + offset * ONE, unit * bond]), PAPER)
    )
    expected = numbers(cj.flow(cj.models.ising(lam), PAPER))
    assert_allclose([(energy - offset) / unit, gap / unit, magnetization], expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [[-0.5 * X, -ZZ], [-0.5 * Z, XX], [-0.5 * Z, -YY], [0.5 * Z, -XX]],
    ids=["along z", "antiferromagnet", "along y", "reversed field"],
)
def test_other_ways_to_write_the_ordered_chain(terms):
    result, expected = cj.flow(chain(terms), PAPER), cj.flow(chain([-0.5 * Z, -XX]), PAPER)
    assert result.fixed_point == cj.FixedPoint.ORDERED
    assert_allclose(numbers(result)[:2], numbers(expected)[:2], atol=1e-5)


def test_the_heisenberg_chain_is_recognised_as_gapless():
    result = cj.flow(chain(list(cj.models.heisenberg().terms), Z), PAPER)
    assert result.ok and result.fixed_point == cj.FixedPoint.GAPLESS
    assert_allclose(numbers(result), [-0.4476350, 0, 0], atol=1e-7)
