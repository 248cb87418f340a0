"""What a laboratory sees of a magnet, in its units; and the fit to that."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import constants

import corejax as cj
import magnet_reference as exact
from corejax.materials import Crystal, Ion, Magnet, Measurement, fit
from helpers import central_difference
from magnet_reference import BARN, CURIE, K_B, MU_B, copper

CU, SIDES, SITE = {"Cu": Ion(0.5, "Cu2+")}, np.array([7.0, 8.0, 9.0]), np.array([0.1, 0.12, 0.08])
DIMERS = Crystal.from_space_group("P-1", (*SIDES, 90, 90, 90), {"Cu": SITE}, CU)
J, G, LENGTH = 3.0, 2.2, 2 * SITE * SIDES
DIMER, SERIES = Magnet(DIMERS, {"J1": J}, unit="meV", g=G), cj.Series(3)
SMALL = cj.Expansion(6, clusters="connected")
HKL = np.array([(0, 0, 0), (1, 0.5, 0.2), (-2, 1.3, 1), (0.3, 2, 3)])
KELVIN = np.array([4.0, 10, 20, 40, 80, 200])
# The textbook's cross-section has five digits.
close = functools.partial(assert_allclose, rtol=2e-5, atol=1e-12)


def bleaney_bowers(exchange, kelvin=KELVIN, g=G):
    """χ and C, for a mole of spins."""
    x = exchange / K_B / kelvin
    heat = 1.5 * constants.R * x**2 * np.exp(x) / (3 + np.exp(x)) ** 2
    return CURIE * g**2 / K_B / kelvin / (3 + np.exp(x)), heat


def test_a_lone_dimer_scatters_as_its_closed_form():
    spectrum, q = DIMER.spectrum(SERIES), 2 * np.pi * HKL / SIDES
    assert spectrum.ok and spectrum.message == "ok"
    close(spectrum.energies(HKL), np.full((4, 3), J))
    expected = BARN * (G * copper(np.linalg.norm(q, axis=1))) ** 2 * (1 - np.cos(q @ LENGTH)) / 2
    close(spectrum.intensities(HKL).sum(axis=1), expected)
    assert spectrum.errors.intensities(HKL).max() < 1e-8 > spectrum.errors.energies(HKL).max()
    # Half its width from the peak, a line has half its height.
    height = expected * np.sqrt(4 * np.log(2) / np.pi) / 0.2
    close(spectrum.broadened(HKL, [J, J + 0.1], 0.2), np.outer(height, [1, 0.5]))

    lengths = np.array([0.5, 1.5, 3])
    shape = 1 - np.sinc(lengths * np.linalg.norm(LENGTH) / np.pi)
    expected = BARN * (G * copper(lengths)) ** 2 * shape / 2 * np.sqrt(4 * np.log(2) / np.pi) / 0.2
    # That is what a thousand directions give.
    assert_allclose(spectrum.powder(lengths, J, 0.2), expected, rtol=3e-4)


def test_a_lone_dimer_has_the_curves_of_bleaney_and_bowers():
    result = DIMER.thermal(KELVIN, SMALL)
    assert_allclose([result.susceptibility, result.heat_capacity], bleaney_bowers(J), rtol=1e-8)
    assert_allclose(CURIE / K_B, 0.375148, rtol=1e-5)
    assert result.ok.all() and "susceptibility (emu/mol)" in result.summary
    assert_allclose(result.entropy[-1], constants.R * np.log(2), rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unit, size", [("K", K_B), ("1/cm", 0.1239841984), ("THz", 4.135667696)])
def test_the_unit_of_the_couplings_changes_nothing(unit, size):
    magnet = Magnet(DIMERS, {"J1": J / size}, unit=unit, g=G)
    close(magnet.spectrum(SERIES, field=5).energies(HKL[1]), J + G * MU_B * 5 * np.arange(-1, 2))
    result = magnet.thermal(KELVIN, field=[0, 14])
    sz = np.array([0, -1, 0, 1])
    for i, field in enumerate([0, 14]):
        levels = np.array([0, J, J, J]) + G * MU_B * field * sz
        found = result.susceptibility[i], result.magnetization[i], result.heat_capacity[i]
        close(found, exact.thermodynamics(levels, -G * sz, KELVIN, 2))


@pytest.mark.slow
def test_a_field_parts_the_polarizations():
    """The middle line is along the field, and the outer two are across it."""
    along = np.array([1, 2, 0])
    found = DIMER.spectrum(SERIES, field=5, along=along).intensities(HKL[1:])
    q, field = (
        x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (HKL[1:] / SIDES, along * SIDES)
    )
    with pytest.raises(ValueError, match="need its direction"):
        DIMER.spectrum(SERIES, field=5).intensities(HKL)
    cosines = (q @ field) ** 2
    shares = np.transpose([(1 + cosines) / 4, (1 - cosines) / 2, (1 + cosines) / 4])
    close(found, shares * DIMER.spectrum(SERIES).intensities(HKL[1:]).sum(axis=1, keepdims=True))


@pytest.mark.slow
def test_a_dimer_without_any_symmetry_against_its_four_levels():
    rng, cell = np.random.default_rng(3), (7, 8, 9, 80, 95, 110)
    ions = {"Cu": CU["Cu"], "V": Ion(0.5, lambda q: np.exp(-(q**2) / 20))}
    crystal = Crystal.from_space_group("P1", cell, {"Cu": (0, 0, 0), "V": 2 * SITE}, ions)
    tensor, dm = J * np.eye(3) + 0.3 * rng.normal(size=(3, 3)), 0.3 * rng.normal(size=3)
    g = 2 * np.eye(3) + 0.2 * rng.normal(size=(2, 3, 3))
    bond = ((0, 0, 0), tuple(2 * SITE))
    magnet = Magnet(crystal, {bond: tensor}, dm={bond: dm}, g={"Cu": g[0], "V": g[1]}, unit="meV")
    spins = np.array([[x.toarray() for x in own] for own in exact.spins(2)])
    moments = np.einsum("sab,sbij->saij", g, spins)
    tensor = tensor + np.cross(np.eye(3)[:, None], np.eye(3)) @ dm
    bare = np.einsum("ab,aij,bjk->ik", tensor, *spins)
    direction = (own := np.array([1, -1, 2]) @ crystal.cell) / np.linalg.norm(own)

    def levels(field, direction=direction):
        return np.linalg.eigh(bare + MU_B * field * np.tensordot(direction, moments.sum(axis=0), 1))

    def moment(field, direction=direction):
        energies, states = levels(field, direction)
        means = (states.conj().T @ np.tensordot(direction, moments.sum(0), 1) @ states).diagonal()
        return exact.thermodynamics(energies, -means.real, KELVIN, 2)[1]

    spectrum, (energies, states) = magnet.spectrum(SERIES, field=4, along=(1, -1, 2)), levels(4)
    for hkl in HKL[1:]:
        q = 2 * np.pi * np.linalg.solve(crystal.cell, hkl)
        length, phase = np.linalg.norm(q), np.exp(2j * np.pi * hkl @ (2 * SITE))
        total = copper(length) * moments[0] + np.exp(-(length**2) / 20) * phase * moments[1]
        across = np.cross(q / length, (states.conj().T @ total @ states)[:, 1:, 0].T)
        close(spectrum.energies(hkl), energies[1:] - energies[0])
        close(spectrum.intensities(hkl), BARN * np.sum(np.abs(across) ** 2, axis=1) / 2)

    result = magnet.thermal(KELVIN, SMALL, field=4, along=(1, -1, 2))
    close(result.magnetization, moment(4))
    close(result.susceptibility, CURIE / MU_B * central_difference(moment, 4, 1e-3))
    slopes = [
        central_difference(functools.partial(moment, direction=x), 0, 1e-3) for x in np.eye(3)
    ]
    close(magnet.thermal(KELVIN, SMALL).susceptibility, CURIE / MU_B * np.mean(slopes, axis=0))
    with pytest.raises(ValueError, match="needs its direction"):
        magnet.thermal(KELVIN, SMALL, field=1)


@pytest.mark.slow
def test_a_dm_vector_shifts_the_magnon_to_one_side():
    """With the spins down, one that is turned up costs gμB - J + J cos q - D sin q."""
    crystal = Crystal.from_space_group("P4", (9, 9, 3, 90, 90, 90), {"Cu": (0, 0, 0)}, CU)
    assert crystal.bonds(3)["J1"].end == (0, 0, 1)
    magnet = Magnet(crystal, {"J1": 0.2}, dm={"J1": (0, 0, 0.1)}, unit="meV")
    spectrum, q = magnet.spectrum(cj.Series(3), field=12, along=(0, 0, 1)), np.linspace(-3, 3, 6)
    # D (Sx Sy' - Sy Sx') = (i D / 2) (S+ S-' - S- S+'), and the wave is Σ exp(i q n) S+(n).
    expected = 24 * MU_B - 0.2 + 0.2 * np.cos(q) - 0.1 * np.sin(q)
    hkl = np.outer(q / 2 / np.pi, [0, 0, 1])
    assert_allclose(spectrum.energies(hkl)[:, 0], expected, atol=1e-6)
    close(spectrum.intensities(hkl)[:, 0], 2 * BARN * copper(np.abs(q) / 3) ** 2)


@pytest.mark.slow
def test_coupled_dimers_against_a_ring():
    couplings = {"rung": 4.0, "diagonal": 0.5, "leg": 0.8}
    ring, magnet = exact.Ring(**couplings), exact.ladder(couplings)
    hkl = np.array([(h / exact.RUNGS, 1.2, 0.4) for h in range(-2, 5)])
    energies, weights = np.transpose([ring.peak(point) for point in hkl])
    # A ring of six rungs is exact to fifth order, which leaves 2e-4.
    for scheme in cj.Series(6), cj.Expansion(10):
        spectrum = magnet.spectrum(scheme)
        found = np.array([spectrum.energies(hkl)[:, 0], spectrum.intensities(hkl).sum(axis=1)])
        bars = spectrum.errors.energies(hkl)[:, 0], spectrum.errors.intensities(hkl).sum(axis=1)
        assert (np.abs(found - [energies, weights]) < 2e-4 * found + bars).all()
        assert (bars < (1e-3 if isinstance(scheme, cj.Series) else 0.1) * found).all()
    with pytest.warns(RuntimeWarning, match="bars exceed the resolution"):
        exact.ladder({"rung": 4, "leg": 0.4}).spectrum(cj.Series(2)).broadened(hkl, [3, 4], 0.1)
    result = magnet.thermal(KELVIN[2:], field=7, budget=5)
    found = result.susceptibility, result.magnetization, result.heat_capacity
    assert_allclose(found, ring.bulk(KELVIN[2:], 7), rtol=1e-3)


@pytest.mark.slow
def test_two_kinds_of_ion_and_a_powder_with_an_easy_plane():
    """Free ions, so that all is known: a spin 1 with D Sz², and a spin 1/2 with a g-tensor."""
    sites, ions = {"Ni": (0, 0, 0), "Cu": (0.5, 0.5, 0.5)}, {"Ni": Ion(1), **CU}
    crystal = Crystal.from_space_group("P4/mmm", (6, 6, 7, 90, 90, 90), sites, ions)
    x = 15 / KELVIN

    def susceptibility(across):
        g = {"Ni": 2.0, "Cu": [across, across, 2.4]}
        magnet = Magnet(crystal, {}, anisotropy={"Ni": 15}, g=g, unit="K")
        return magnet.thermal(KELVIN, SMALL).susceptibility

    nickel = 4 * (2 * np.exp(-x) + 4 * (1 - np.exp(-x)) / x) / (1 + 2 * np.exp(-x)) / 3
    value, slope = jax.jvp(susceptibility, (2.1,), (1.0,))
    close(value, CURIE / K_B / KELVIN * (nickel + (2 * 2.1**2 + 2.4**2) / 12) / 2)
    close(slope, CURIE / K_B / KELVIN * 2.1 / 6)

    def moments(g):
        magnet = Magnet(crystal, {}, g=g, unit="K")
        assert not isinstance(magnet._model.moment(np.eye(3)[2])[0], float), "it is factored out"
        return magnet.thermal(KELVIN, SMALL).susceptibility

    close(jax.jvp(moments, (2.0,), (1.0,))[1], 4 * CURIE / K_B / KELVIN * (2 + 0.75) / 6)


@pytest.mark.slow
def test_a_magnet_under_jit_and_grad():
    def numbers(x):
        magnet = Magnet(DIMERS, {"J1": x[0]}, unit="meV", g=x[1])
        weight = magnet.spectrum(SERIES).broadened(HKL[1], 3.1, 0.4)
        return weight, magnet.thermal(20.0, SMALL, field=[0, 3]).susceptibility[0]

    x = np.array([J, G])
    (weight, chi), slopes = numbers(x), jax.jit(jax.jacrev(numbers))(x)
    close(slopes[0], [weight * 0.1 * 8 * np.log(2) / 0.4**2, 2 * weight / G])
    expected = central_difference(lambda exchange: bleaney_bowers(exchange, 20.0)[0], J, 1e-4)
    close(slopes[1], [expected, 2 * chi / G])


@pytest.mark.slow
def test_a_magnetization_in_emu():
    """A mole of Bohr magnetons has 5585 emu."""
    sz, fields = np.array([0, -1, 0, 1]), np.array([4.0, 9, 14])
    levels = np.array([0, J, J, J]) + G * MU_B * np.outer(fields, sz)
    moments = [5584.94 * exact.thermodynamics(x, -G * sz, [8], 2)[1][0] for x in levels]
    data = Measurement("magnetization", moments, unit="emu/mol", temperature=8, field=fields)
    assert_allclose(fit(dimer, 2.6, data, thermal_scheme=SMALL).couplings, J, rtol=1e-5)


def dimer(exchange):
    return Magnet(DIMERS, {"J1": exchange}, unit="meV", g=G)


def test_a_fit_is_least_squares_with_its_scale_and_background(tmp_path):
    """SciPy fits the closed form. The table has a gap, and is in SI units."""
    from scipy.optimize import curve_fit

    def model(kelvin, exchange, impurities, mass):
        return 4e-6 * np.pi * mass * bleaney_bowers(exchange, kelvin)[0] + impurities / kelvin

    error = 1e-9
    chi = np.random.default_rng(0).normal(model(KELVIN, J, 1e-8, 0.9), error / 3)
    table = pd.DataFrame({"T": KELVIN, "chi": chi}, index=list("fedcba"))
    data = Measurement(
        "susceptibility",
        table["chi"],
        np.ma.masked_invalid([error, error, np.nan, error, error, error]),
        unit="m^3/mol",
        temperature=table["T"].astype(int),
        scale="mass",
        background={"impurities": 1 / table["T"]},
    )
    result, kept = fit(dimer, 2.5, data, thermal_scheme=SMALL), np.arange(6) != 2
    best, covariance = curve_fit(model, KELVIN[kept], chi[kept], (J, 1e-8, 1), 5 * [error], True)
    spreads = np.sqrt(covariance.diagonal())
    # The search ends within a tenth of an error.
    assert_allclose(
        [result.couplings, *result.nuisances.values()] / spreads, best / spreads, atol=0.1
    )
    assert_allclose(result.covariance, covariance, rtol=0.02)
    residuals = result.residuals["susceptibility"]
    assert_allclose(result.chi_squared, np.nansum((residuals / error) ** 2))
    assert result.degrees_of_freedom == 2 and np.isnan(residuals[2]) and result.message == "ok"
    assert result.drift < spreads[0] / 10 and "impurities" in result.summary

    cj.save(tmp_path / "fit", result)
    assert (back := cj.load(tmp_path / "fit")).summary == result.summary
    top, bottom = cj.plot.fit(back, axes=Figure().subplots(2))[:, 0]
    assert_allclose(bottom.lines[0].get_ydata(), residuals[kept] / error)
    assert top.get_ylabel() == "susceptibility (m^3/mol)"


@pytest.mark.slow
def test_points_beyond_the_reach_are_left_out_and_named():
    """The XY chain is free fermions. Its cold points are wrong on purpose, and must not count."""
    crystal = Crystal.from_space_group("Pmmm", (3, 7, 8, 90, 90, 90), {"Cu": (0, 0, 0)}, CU)
    kelvin = np.array([0.2, 0.5, 12, 16, 24, 40])
    k = np.linspace(0, np.pi, 400)[1:]
    x = np.outer(10 / kelvin, np.cos(k - k[0] / 2))
    heat = np.where(kelvin < 1, 9, constants.R * np.mean((x / 2 / np.cosh(x / 2)) ** 2, axis=1))

    def family(c):
        return Magnet(crystal, {"J1": [c, c, 0]}, unit="K")

    data = Measurement("heat_capacity", heat, 0.002, unit="J/(mol K)", temperature=kelvin)
    result = fit(family, 8.0, data, thermal_scheme=cj.Expansion(7))
    assert abs(result.couplings - 10) < 1e-3 and list(result.by_order) == [5, 6, 7]
    assert result.left_out["heat_capacity"].tolist() == (kelvin < 1).tolist()
    assert result.ok and "2 of 6 in heat_capacity: 0.2 K, 0.5 K" in result.message

    cold = Measurement("heat_capacity", [0.2, 0.5], unit="J/(mol K)", temperature=kelvin[:2])
    with pytest.warns(RuntimeWarning, match="too few points are within the reach"):
        assert not fit(family, 8.0, cold, thermal_scheme=cj.Expansion(7), max_steps=2).ok


@pytest.mark.slow
def test_order_one_is_the_harmonic_theory():
    hkl = np.outer(np.linspace(0, 0.5, 8), [1, 0, 0])
    energies = np.sqrt(4.0**2 + 2 * 4.0 * 0.7 * np.cos(2 * np.pi * hkl[:, 0]))
    data = Measurement("energy", energies / K_B, unit="K", hkl=hkl)
    result = fit(exact.ladder, {"rung": 3.6, "leg": 0.5}, data, cj.Series(5))
    assert_allclose([result.by_order[1][n] for n in ("rung", "leg")], [4, 0.7], rtol=1e-6)
    # The ladder's band lies higher than that, by leg² / rung, and a third order below 0.02.
    assert_allclose(result.couplings["rung"], 4 - 0.7**2 / 4, atol=0.02)
    moves = [abs(result.by_order[n]["rung"] - result.couplings["rung"]) for n in (3, 4)]
    assert_allclose(result.drift["rung"], max(moves))
    assert np.isnan(result.chi_squared) and "from the scatter" in result.summary

    wrong = Measurement("energy", energies + 0.3 * (-1) ** np.arange(8), 0.01, unit="meV", hkl=hkl)
    with pytest.warns(RuntimeWarning, match="misses the data by over five errors"):
        assert fit(exact.ladder, result.couplings, wrong, cj.Series(5)).uncertainties["rung"] > 0.05
    with pytest.raises(ValueError, match="At the guess.*POOR_REFERENCE"):
        fit(exact.ladder, {"rung": -1.0, "leg": 0.2}, data, cj.Series(5))


@pytest.mark.slow
def test_the_stated_errors_cover_the_true_couplings():
    """Benchmarks run the other 16 data sets."""
    for seed in range(4):
        misses, _, result = exact.misses(seed)
        assert result.ok and misses.max() < 3
        # χ² has a standard deviation of about 11.
        assert abs(result.chi_squared - result.degrees_of_freedom) < 33
    assert cj.plot.fit(result, axes=Figure().subplots(2, 6))[1, -1].get_xlabel() == "field (T)"


class Quantity(np.ndarray):
    unit = "eV"


@pytest.mark.parametrize(
    "options, message",
    [
        ({"quantity": "chi"}, "one of"),
        ({"unit": "emu/g"}, "'emu/mol', 'm\\^3/mol'"),
        ({"values": [1, np.nan, 3]}, "nan in row 1.*dropna"),
        ({"values": pd.Series([1, None, 3], dtype="Float64")}, "row 1"),
        ({"values": pd.Series(["1", "2", "3,5"])}, "'3,5' in row 2"),
        ({"values": [[1, 2, 3]] * 2}, "one column"),
        ({"values": np.ones(3).view(Quantity)}, "carries a unit"),
        ({"errors": [1, 0, 1]}, "above zero.*row 1"),
        ({"temperature": [1, 2]}, "3 values"),
        ({"temperature": None}, "needs temperature="),
        ({"hkl": (0, 0, 1)}, "takes no hkl="),
        ({"background": [1]}, "map names"),
        ({"quantity": "intensity", "unit": "arbitrary"}, "scale="),
        (
            {"quantity": "energy", "unit": "K", "temperature": None, "hkl": np.ones((3, 4))},
            "column_stack",
        ),
    ],
)
def test_a_measurement_that_is_refused(options, message):
    given = {"quantity": "susceptibility", "values": [1, 2, 3], "unit": "emu/mol", "temperature": 5}
    with pytest.raises((ValueError, TypeError), match=message):
        Measurement(**given | options)


def test_three_columns_of_three_points_are_not_taken_for_rows_in_silence():
    columns = tuple(np.arange(9.0).reshape(3, 3))
    with pytest.warns(RuntimeWarning, match="read as three points"):
        Measurement("energy", [1, 2, 3], unit="meV", hkl=columns)
    rows = Measurement("energy", [1, 2, 3], unit="meV", hkl=np.column_stack(columns))
    assert rows.hkl[0].tolist() == [0, 3, 6]


def test_a_fit_that_is_refused():
    band = Measurement("energy", [3, 3], unit="meV", hkl=(1, 0, 0))
    with pytest.raises(TypeError, match="Bands need a Series"):
        fit(dimer, 2.0, band)
    curve = Measurement("heat_capacity", [1, 2], unit="J/(mol K)", temperature=[9, 12])
    with pytest.raises(TypeError, match="Use thermal_scheme"):
        fit(dimer, 2.0, curve, SMALL, thermal_scheme=SMALL)
    with pytest.raises(ValueError, match="need their errors"):
        fit(dimer, 2.0, [band, band], SERIES)
    with pytest.raises(TypeError, match="must return a Magnet"):
        fit(cj.models.ising, 0.3, band, SERIES)
    with pytest.raises(ValueError, match="forbids"):
        fit(
            lambda d: Magnet(DIMERS, {"J1": J}, dm={"J1": [0, 0, d]}, unit="meV"), 0.0, band, SERIES
        )
    bare = Crystal.from_space_group("P-1", (*SIDES, 90, 90, 90), {"Cu": SITE}, {"Cu": Ion(0.5)})
    with pytest.raises(ValueError, match="form factor"):
        Magnet(bare, {"J1": J}, unit="meV").spectrum(SERIES).intensities(HKL)


@pytest.mark.slow
def test_a_haldane_chain_is_sent_to_rings():
    chains = Crystal.from_space_group(
        "Pmmm", (3, 7, 8, 90, 90, 90), {"Ni": (0, 0, 0)}, {"Ni": Ion(1)}
    )
    magnet = Magnet(chains, {"J1": 21}, unit="meV")
    with pytest.raises(ValueError, match="Rings"):
        magnet.spectrum()
    band = cj.solve(magnet.hamiltonian(), cj.Rings(12, excitation={}))
    assert abs(band.gap - 0.4105 * 21) < band.gap_error < 3


def test_the_maps_take_measured_points():
    spectrum, energies = DIMER.spectrum(SERIES), np.linspace(2, 4, 5)
    points = Measurement(
        "energy",
        np.array([3, 3.1, 2.9]) / K_B,
        1,
        unit="K",
        hkl=[(0.5, 0, 0), (1, 1, 0), (0, 0, 2)],
    )
    path = [(0, 0, 0), (1, 0, 0), (1, 2, 0)]
    ax = cj.plot.intensities(
        spectrum, path, energies, 0.3, measured=points, points=3, ax=Figure().subplots()
    )
    assert_allclose(ax.lines[0].get_xydata(), [(np.pi / 7, 3), (2 * np.pi * (1 / 7 + 1 / 8), 3.1)])
    assert ax.get_legend().get_texts()[0].get_text() == "measured (1 off the path)"
    measured = [1, 2], np.ma.masked_less([3.0, 0], 1), 0.1
    ax = cj.plot.powder(spectrum, [1, 2], energies, 0.3, measured=measured, ax=Figure().subplots())
    assert_allclose(ax.collections[0].get_array().T, spectrum.powder([1, 2], energies, 0.3))
    assert ax.lines[0].get_xydata().tolist() == [[1, 3]]
