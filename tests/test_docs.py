"""The examples, and every Python block of the README and the docs, run as they stand."""

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from helpers import PAPER, central_difference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_scan_example(capsys):
    example("ising_scan")
    assert "0.30  -0.949872  -0.949843" in capsys.readouterr().out


def test_the_critical_coupling_example_gives_the_papers_fit():
    fit = example("critical_coupling")["fit"]
    assert fit.ok and Path("critical_coupling.png").exists()
    assert_allclose(fit.critical, 0.498, rtol=0, atol=0.001)
    assert_allclose(fit.exponent, 0.125, rtol=0, atol=0.002)


def test_the_curvature_example_follows_the_exact_curve():
    names = example("energy_curvature")
    grid, away = names["grid"], np.abs(names["grid"] - 0.5) > 0.05
    below, at, above = (cj.models.ising_exact(grid + shift).energy for shift in (-1e-4, 0, 1e-4))
    exact = (below - 2 * at + above) / 1e-8
    assert_allclose(names["result"].second.energy[away], exact[away], atol=0.15)
    assert np.argmin(names["result"].second.energy) == 10


def test_the_boundary_example_follows_the_exact_line():
    names = example("xy_boundary")
    assert_allclose(names["points"].value, 1 + names["ratios"], rtol=0.03)
    assert_allclose(names["slopes"], 1, atol=0.1)

    boundary, ratios = names["boundary"], names["ratios"]
    slope = central_difference(lambda ratio: boundary(ratio)[0], float(ratios[-1]), 0.01)
    assert_allclose(names["slopes"][-1], slope, atol=3e-4)

    def rough(ratio):
        point = cj.critical_point(lambda x: names["xy"](x, ratio), (0.5, 2), PAPER, tolerance=0.03)
        return point.value, point

    # A member of the batch without a transition in the bracket spares the others.
    with_slope = jax.grad(rough, has_aux=True)
    slopes, points = jax.vmap(with_slope)(ratios.at[1:].set(5))
    assert points.status.tolist() == [0] + (len(ratios) - 1) * [cj.Status.NO_TRANSITION]
    assert np.isnan(points.value[1:]).all() and np.isnan(slopes[1:]).all()
    assert_allclose(slopes[0], with_slope(ratios[0])[0], equal_nan=False)


def test_the_plaquette_model_follows_sixteen_spins_until_the_plaquettes_couple_strongly():
    names = example("plaquette_model")
    exact, core = names["exact"], names["core"]
    assert_allclose(exact[-1, 0] / 16, -0.70178, atol=1e-5)
    errors = np.abs(
        np.array([core[:, 0] / exact[:, 0], np.diff(core)[:, 0] / np.diff(exact)[:, 0]]) - 1
    )
    assert errors[:, :2].max() < 0.01 and errors[:, :3].max() < 0.05 < errors[1, -1]


@pytest.mark.slow
def test_the_fit_to_a_dimer_band_finds_its_couplings():
    names = example("fit_dimer_band")
    fit = names["fit"]
    for name in ("dimer", "between"):
        assert abs(fit.couplings[name] - names[name.upper()]) < 2 * fit.uncertainties[name] < 0.15


@pytest.mark.filterwarnings("default")
def test_dmrg_of_the_ladders_effective_chain():
    pytest.importorskip("tenpy")
    assert_allclose(example("ladder_dmrg")["energy"], -0.578043, rtol=0.002)


@pytest.mark.slow
def test_the_hubbard_density_follows_the_bethe_ansatz():
    names = example("hubbard_density")
    errors, edge = abs(names["errors"][12]), names["mu"][12][-1]
    # At the bottom of the band the density rises as a root, so a small shift of μ shows.
    assert errors.max() < 0.025 and errors[names["filling"] > 0.01].max() < 0.02
    assert_allclose(edge, 1.357, rtol=0.02)


@pytest.mark.slow
def test_the_masses_of_mesons_and_baryons():
    results = example("qcd_masses")["results"]
    assert all(result.ok.all() and (np.diff(result.gap) > 0).all() for result in results.values())
    assert (results[2, "baryon"].gap < results[2, "meson"].gap).all()
    assert (results[3, "baryon"].gap > results[3, "meson"].gap).all()


@pytest.mark.slow
def test_colour_singlets_at_strong_coupling():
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
def test_the_su2_plaquette_example():
    names = example("su2_plaquettes")
    for cutoff, rings in names["rings"].items():
        # Second-order perturbation theory has -x²/3.
        assert_allclose(rings.first.observables["plaquette"][1], 2 / 3, rtol=0.1)
        assert_allclose(rings.energy[4], names["sums"][cutoff][-1], atol=1e-4)


def test_the_free_fermion_example():
    assert max(example("free_fermions")["errors"].values()) < 1e-9


@pytest.mark.slow
def test_the_model_of_hole_pairs():
    names = example("hole_pairs")
    assert names["binding"](4.57) > 0 > names["binding"](4.6)
    assert names["step"].ok and names["step"].hamiltonian.symmetries["N"].matrix[0, 0] == 2
    assert min(map(abs, names["amplitudes"].values())) > 0.01


@pytest.mark.slow
def test_plain_truncation_breaks_the_symmetry_of_phi4_later_than_core():
    critical = example("phi4_transition")["critical"]
    assert -6 < critical["plain truncation"] < critical["CORE"] - 0.2


@pytest.mark.slow
def test_the_gauge_example():
    flows = example("gauge_truncation")["flows"]
    assert (np.diff([abs(flow.energy + 0.447429) for flow in flows]) < 0).all()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_a_page_prints_what_its_comments_say(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    exec(compile(code, page.name, "exec"), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised and capsys.readouterr().out.splitlines() == promised


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    modules = cj, cj.bosons, cj.fermions, cj.interop, cj.kept, cj.lattices, cj.models
    modules += cj.plot, cj.sites
    assert [name for module in modules for name in module.__all__ if name not in text] == []
    assert [member.name for member in (*cj.Status, *cj.FixedPoint) if member.name not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
