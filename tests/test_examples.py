"""Every example runs as it stands, and its numbers are checked."""

import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose
from PIL import Image

import corejax as cj
from helpers import central_difference
from reference import kron
from test_thermal import HEISENBERG, table

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures" / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch, pytestconfig):
    def run(name):
        monkeypatch.chdir(tmp_path)
        names, figure = runpy.run_path(str(ROOT / "examples" / f"{name}.py")), Path(f"{name}.png")
        if figure.exists() and pytestconfig.getoption("--save-figures"):
            Image.open(figure).convert("RGB").quantize(128).save(FIGURES / figure, optimize=True)
        assert figure.exists() == (FIGURES / figure).exists(), "run again with --save-figures"
        return names

    yield run
    plt.close("all")


def test_each_example_has_a_test():
    tested = re.findall(r'example\("(\w+)"\)', Path(__file__).read_text("utf-8"))
    assert sorted(tested) == sorted(path.stem for path in (ROOT / "examples").glob("*.py"))


def test_the_scan_example(example, capsys):
    example("ising_scan")
    assert "0.30  -0.949872  -0.949843" in capsys.readouterr().out


@pytest.mark.slow
def test_the_magnet_from_its_crystal_and_from_a_table(example, monkeypatch, tmp_path):
    names = example("magnet_from_crystal")
    result, peaks = names["result"], names["data"][0]
    for name, true in {"J1": 4.0, "J2": 0.6}.items():
        error = np.hypot(result.uncertainties[name], result.drift[name])
        assert abs(result.couplings[name] - true) < 2 * error < 0.06
    table = np.c_[peaks.hkl, 2 * peaks.values, peaks.errors]
    np.savetxt(tmp_path / "peaks.csv", table, delimiter=",", header="h,k,l,meV,error")
    monkeypatch.setattr("sys.argv", ["", "peaks.csv"])
    own = runpy.run_path(str(ROOT / "examples" / "magnet_from_crystal.py"))["result"]
    assert_allclose(own.couplings["J1"], 8, atol=0.1)


@pytest.mark.slow
def test_the_series_example_finds_the_critical_field(example):
    names = example("kagome_series")
    assert names["result"].ok.all() and names["solution"].gap_error < 0.01
    assert abs(names["point"].value - 2.953) < min(names["point"].uncertainty, 0.003 * 2.953)


@pytest.mark.slow
def test_the_magnetization_curve_has_its_plateau(example):
    curve = example("magnetization_curve")["curve"]
    fields, moments = curve.grid["field"], curve.observables["Sz"]
    assert curve.ok.all() and (np.diff(moments) > -1e-9).all()
    assert_allclose(fields[abs(moments - 1 / 6) < 1e-9], [1.5, 1.8, 2.1])
    assert_allclose(moments[np.array([0, -2, -1])], [0, 0.5, 0.5], atol=1e-9)


@pytest.mark.slow
def test_the_critical_coupling_example_gives_the_papers_fit(example):
    fit = example("critical_coupling")["fit"]
    assert fit.ok and Path("critical_coupling.png").exists()
    assert_allclose(fit.critical, 0.498, rtol=0, atol=0.001)
    assert_allclose(fit.exponent, 0.125, rtol=0, atol=0.002)


@pytest.mark.slow
def test_the_curvature_example_follows_the_exact_curve(example):
    names = example("energy_curvature")
    grid, away = names["grid"], np.abs(names["grid"] - 0.5) > 0.05
    below, at, above = (cj.models.ising_exact(grid + shift).energy for shift in (-1e-4, 0, 1e-4))
    exact = (below - 2 * at + above) / 1e-8
    assert_allclose(names["result"].second.energy[away], exact[away], atol=0.15)
    assert np.argmin(names["result"].second.energy) == 25


@pytest.mark.slow
def test_the_boundary_example_follows_the_exact_line(example):
    names = example("xy_boundary")
    assert_allclose(names["points"].value, 1 + names["ratios"], rtol=0.03)
    assert_allclose(names["slopes"], 1, atol=0.1)

    boundary, ratios = names["boundary"], names["ratios"]
    slope = central_difference(lambda ratio: boundary(ratio)[0], float(ratios[-1]), 0.01)
    assert_allclose(names["slopes"][-1], slope, atol=3e-4)

    # A member of the batch without a transition in the bracket spares the others.
    slopes, points = jax.vmap(jax.grad(boundary, has_aux=True))(ratios.at[1:].set(5))
    assert points.status.tolist() == [0] + (len(ratios) - 1) * [cj.Status.NO_TRANSITION]
    assert np.isnan(points.value[1:]).all() and np.isnan(slopes[1:]).all()
    assert_allclose(slopes[0], names["slopes"][0], equal_nan=False)


@pytest.mark.slow
def test_the_plaquette_model_follows_sixteen_spins_and_closes_its_gap(example):
    names = example("plaquette_model")
    exact, rough, fine = (names[name] for name in ("exact", "rough", "fine"))
    # The torus joins two plaquettes twice, which no cluster of the lattice does.
    assert_allclose(rough[:3], exact[:3], rtol=0.01)
    assert_allclose(np.diff(rough[:3]), np.diff(exact[:3]), rtol=0.01)
    assert_allclose(
        [*fine.ravel(), *np.diff(fine).ravel()],
        [*exact[2:4].ravel(), *np.diff(exact[2:4]).ravel()],
        rtol=0.025,
    )
    result = names["solved"][0]
    assert_allclose([result.energy, result.partial_sums.energy[-1]], -0.5116, atol=1e-4)
    assert "its terms grow with the range" in names["solved"][1].message
    assert names["low"] < 0.5486 < names["high"] and abs(names["critical"] - 0.5486) < 0.015


@pytest.mark.slow
def test_the_breathing_kagome_model_is_first_order_at_weak_coupling(example):
    names = example("breathing_kagome")
    weak, errors = names["couplings"], names["errors"]
    # What first order leaves out is of second order, and range n is exact to order n - 1.
    assert (abs(names["ratios"] - 1) < 0.1 * weak).all() and (names["rests"] < 0.11 * weak).all()
    assert (errors[2] < 0.15 * weak**2).all() and (errors[3] < 0.05 * weak**3).all()


@pytest.mark.slow
def test_the_hubbard_plane_has_the_exchanges_of_fourth_order(example):
    names = example("ring_exchange")
    assert names["repulsions"][-1] == 50 and list(names["ratios"]) == ["J1", "J2", "ring"]
    assert_allclose([ratio[-1] for ratio in names["ratios"].values()], 1, rtol=0.02)
    # The exchange across two bonds in a row is left out, which is 5e-4 on each of four such pairs.
    assert_allclose(names["levels"], names["exact"], atol=1e-3)


@pytest.mark.slow
def test_the_fit_to_a_dimer_band_finds_its_couplings(example):
    names = example("fit_dimer_band")
    fit = names["fit"]
    for name in ("dimer", "between"):
        assert abs(fit.couplings[name] - names[name.upper()]) < 2 * fit.uncertainties[name] < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_dmrg_of_the_ladders_effective_chain(example):
    pytest.importorskip("tenpy")
    assert_allclose(example("ladder_dmrg")["energy"], -0.578043, rtol=0.002)


@pytest.mark.slow
def test_the_hubbard_density_follows_the_bethe_ansatz(example):
    names = example("hubbard_density")
    errors, edge = abs(names["errors"][12]), names["mu"][12][-1]
    # At the bottom of the band the density rises as a root, so a small shift of μ shows.
    assert errors.max() < 0.025 and errors[names["filling"] > 0.01].max() < 0.02
    assert_allclose(edge, 1.357, rtol=0.02)


@pytest.mark.slow
def test_the_hubbard_planes_density_is_smooth_and_symmetric(example):
    names = example("hubbard_plane_density")
    result, step = names["result"], names["mu"][1] - names["mu"][0]
    density, slope = result.observables["density"], result.susceptibilities["density"]
    assert result.ok.all() and (np.diff(density, axis=0) > 0).all()
    assert_allclose(density + density[::-1], 2, atol=1e-3)
    # The tolerance is that of the trapezoidal rule.
    assert_allclose(np.diff(density, axis=0) / step, (slope[1:] + slope[:-1]) / 2, atol=5e-4)


@pytest.mark.slow
def test_the_pyrochlores_heat_capacity_and_its_peak(example):
    """The peak is at 0.57 in arXiv:2003.04898."""
    names = example("frustrated_heat_capacity")
    result, ((temperature, *rows),) = names["results"]["pyrochlore"], HEISENBERG["pyrochlore"]
    assert result.lowest_temperature < names["peak"] and abs(names["peak"] - 0.57) < 0.1
    i, (known, errors) = abs(names["temperatures"] - temperature).argmin(), np.transpose(rows)
    values, bars = (table(x, "Sz")[i, 1::2] for x in (result, result.errors))
    assert (abs(values - known) < bars + errors).all()
    assert (bars < [0.01, 0.03, 0.01] * abs(values)).all()


@pytest.mark.slow
def test_the_masses_of_mesons_and_baryons(example):
    results = example("qcd_masses")["results"]
    assert all(result.ok.all() and (np.diff(result.gap) > 0).all() for result in results.values())
    assert (results[2, "baryon"].gap < results[2, "meson"].gap).all()
    assert (results[3, "baryon"].gap > results[3, "meson"].gap).all()


@pytest.mark.slow
def test_colour_singlets_at_strong_coupling(example):
    names = example("colour_singlets")
    x, chain, nearest, slac = (names[name] for name in ("x", "chain", "nearest", "slac"))
    assert_allclose(
        [names["truncated"][name] for name in [*names["HADRONS"], "rest"]], 0, atol=1e-14
    )
    found = [-chain[n][name] for n in (2, 3) for name in ("n n'", "b b' + h.c.")]
    found += [names["plane"]["S·S'"], nearest["S·S'"], slac["Sz Sz''"]]
    # The next order is smaller by about 7x², or 2%.
    orders = np.array([16 / 3, 8 / 3, 9 / 2, 27 / 8 * x, 16 / 3, 4, 1]) * x**2
    assert_allclose(found, orders, rtol=0.02)
    rests = [own["rest"] for own in (*chain.values(), names["plane"], nearest)]
    assert_allclose([*rests, nearest["Sz Sz''"]], 0, atol=1e-12)


@pytest.mark.slow
def test_the_su2_plaquette_example(example):
    names = example("su2_plaquettes")
    for cutoff, rings in names["rings"].items():
        # Second-order perturbation theory has -x²/3.
        assert_allclose(rings.first.observables["plaquette"][1], 2 / 3, rtol=0.1)
        assert_allclose(rings.energy[4], names["sums"][cutoff][-1], atol=1e-4)


@pytest.mark.slow
def test_many_flavours_on_a_link(example):
    names = example("many_flavours")
    levels = [0, -0.61803399, -1.37228132, -2.17392020, -3.00198788, -3.84781072, -4.70671389]
    found = polynomial.polyval(names["multiplets"](12)[1], names["coefficients"](12, 0.5))
    assert_allclose(found, levels, rtol=0, atol=1e-8)
    # Second order in x gives 4x² (Q·Q′ - N/8), and each further power of Q·Q′ costs x².
    strong = names["coefficients"](12, 0.002) / 0.002**2
    assert_allclose(strong, [-6, 4, 0, 0, 0, 0, 0], atol=1e-3)

    for flavours in 2, 4:
        site = flavoured(flavours)
        hop = sum(
            getattr(site, f"c{a}")(0).dagger() * getattr(site, f"c{a}")(1) for a in range(flavours)
        )
        # On two sites that are neutral together, the flux is the charge of either.
        h = cj.Hamiltonian.chain(0.5 * (hop + hop.dagger()) + site.charge(0) ** 2 / 2)
        (mesons,) = np.nonzero(np.bitwise_count(np.arange(2**flavours)) == flavours // 2)
        kept = cj.kept.Given(np.eye(2**flavours)[:, mesons])
        step = cj.renormalize(h, cj.Scheme(1, len(mesons), 2, states=kept))
        # Q·Q′ is half the sum of the exchanges of two flavours, less N/8.
        moves = np.array(
            [
                [(a.T @ b)[np.ix_(mesons, mesons)] for b in lowering(flavours)]
                for a in lowering(flavours)
            ]
        )
        product = np.einsum("abij,bakl->ikjl", moves, moves).reshape(2 * [len(mesons) ** 2]) / 2
        product -= flavours / 8 * np.eye(len(product))
        powers = enumerate(names["coefficients"](flavours, 0.5))
        expected = sum(a * np.linalg.matrix_power(product, n) for n, a in powers)
        assert_allclose(step.hamiltonian.matrix(2), expected, atol=1e-10)


def lowering(flavours):
    """By Jordan and Wigner."""
    factors = np.diag([1, -1]), np.diag([1.0], 1), np.eye(2)
    return [kron(*(factors[1 + np.sign(b - a)] for b in range(flavours))) for a in range(flavours)]


def flavoured(flavours):
    counts = np.bitwise_count(np.arange(2**flavours))
    matrices = {f"c{a}": own for a, own in enumerate(lowering(flavours))}
    return cj.sites.Site(charge=np.diag(counts - flavours / 2), **matrices).with_fermions(counts)


@pytest.mark.slow
def test_the_free_fermion_example(example):
    assert max(example("free_fermions")["errors"].values()) < 1e-9


@pytest.mark.slow
def test_the_model_of_hole_pairs(example):
    with pytest.warns(RuntimeWarning, match="not even the ground state holds"):
        names = example("hole_pairs")
    assert names["binding"](4.57) > 0 > names["binding"](4.6)
    assert names["step"].status == cj.Status.OVERBOUND
    assert names["step"].hamiltonian.symmetries["N"].matrix[0, 0] == 2
    assert min(map(abs, names["amplitudes"].values())) > 0.01


@pytest.mark.slow
def test_the_bosons_of_the_dimers_repel_hop_in_pairs_and_form_plateaux(example):
    names = example("dimer_bosons")
    # The repulsions of third-order perturbation theory in x = J′ / J.
    x, weak = 0.1, names["formulas"][0].couplings
    found = [abs(weak[name]) for name in names["names"].values()]
    expected = [x / 2 + x**2 / 2 - x**3 / 8, x**3 / 4, x**2 / 2 + 3 * x**3 / 4]
    assert_allclose(found[:3], expected, atol=x**4)
    assert found[5] < x**6 and min(found[3:5]) > x**2 / 5
    check, misses = names["step"].check, abs(names["small"] - names["exact"]) / 16
    stated = [check.errors[check.charges["Sz"] == n / 16].max() for n in range(1, 5)]
    assert misses[0] < 1e-12 and (misses[1:] < stated).all()
    curve = names["magnetization"](names["large"])
    widths = {own: np.mean(np.isclose(curve, own)) for own in np.unique(curve)[1:]}
    assert_allclose(sorted(sorted(widths, key=widths.get)[-2:]), [1 / 3, 1 / 2])


@pytest.mark.slow
def test_the_singlets_of_the_breathing_pyrochlore_split_at_third_order(example):
    names = example("breathing_pyrochlore")
    grid, widths = names["grid"], np.ptp(names["exact"], axis=1)
    assert_allclose(widths / grid**3, widths[0] / grid[0] ** 3, rtol=0.5)
    for errors in names["errors"].values():
        assert (errors < 3 * grid * widths).all()
    assert "Y" not in "".join(names["formula"].couplings)


@pytest.mark.slow
def test_plain_truncation_breaks_the_symmetry_of_phi4_later_than_core(example):
    critical = example("phi4_transition")["critical"]
    assert -6 < critical["plain truncation"] < critical["CORE"] - 0.2


@pytest.mark.slow
def test_the_gauge_example(example, capsys):
    flows = example("gauge_truncation")["flows"]
    assert (np.diff([abs(flow.energy + 0.447429) for flow in flows]) < 0).all()
    three_states = capsys.readouterr().out.splitlines()[1]
    energies = [float(energy) for energy in re.findall(r"-0\.\d+", three_states)]
    assert_allclose(energies, 3 * [-0.4596825], rtol=0, atol=2e-6)
