"""Temperatures under JAX's transformations, and in scans, fits, files, plots and commands."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import corejax as cj
import thermal_reference as exact
from corejax._cli.commands import main
from corejax._thermal import sectors, spectra
from helpers import central_difference
from test_thermal import PAULI, SPIN, L, connected, heisenberg, table, xy_chain

pytestmark = pytest.mark.filterwarnings("ignore:corejax.*the sums hold:RuntimeWarning")
SMALL = cj.Expansion(4)


def ising(field):
    return xy_chain(1, 0, field)


@pytest.mark.slow
def test_a_lone_exchange_keeps_its_spectra_and_has_the_derivatives_of_jit(monkeypatch):
    def sums(x):
        terms = x[0] * SPIN.S(0) @ SPIN.S(1) - x[1] * SPIN.Sz(0)
        h = cj.Hamiltonian.chain(terms, observables={"z": SPIN.Sz(0), "x": SPIN.Sx(0)})
        own = cj.thermal(h, [0.7, 2], SMALL, operators={"z": SPIN.Sz(0)}).partial_sums
        curves = own.free_energy, own.energy, own.entropy, own.heat_capacity, own.observables["z"]
        return jnp.stack([*curves, *own.susceptibilities.values(), own.correlation("z", 1)])

    def isotropic(exchange):
        return cj.thermal(cj.Hamiltonian.chain(exchange * SPIN.S(0) @ SPIN.S(1)), 2, SMALL).energy

    def lone(x):
        return sums([x, 0.0])

    for function in lone, jax.jacfwd(lone), jax.jacfwd(jax.jacfwd(isotropic)):
        assert_allclose(function(-1.3), jax.jit(function)(-1.3), atol=1e-7)
    assert_allclose(jax.grad(isotropic)(0.0), 0, atol=1e-12)
    slope = central_difference(isotropic, 0.8, 1e-4)
    jax.grad(isotropic)(0.5)
    monkeypatch.setattr("corejax._thermal.spectra._of_sector", None)
    assert_allclose(jax.grad(isotropic)(0.8), slope, atol=1e-6)


def last_sums(x, scheme=SMALL):
    """At x = (1, 0, T) the levels are multiplets, which each coupling splits."""
    (delta, across, temperature), S = x, SPIN.S
    terms = S(0) @ S(1) + (delta - 1) * SPIN.Sz(0) * SPIN.Sz(1) + across * (SPIN.Sx(0) + SPIN.Sz(0))
    h = cj.Hamiltonian.chain(terms, observables={"O": SPIN.Sz(0) + SPIN.Sx(0) * SPIN.Sx(1)})
    more = {"observables": {"wave": cj.Modulated(SPIN.Sz(0))}, "operators": {"z": SPIN.Sz(0)}}
    sums = cj.thermal(h, temperature, scheme, **more).partial_sums
    curves = sums.free_energy, sums.energy, sums.entropy, sums.heat_capacity, sums.observables["O"]
    return jnp.stack([*curves, *sums.susceptibilities.values(), sums.correlation("z", 1)])[:, -1]


def differences(function, x, step):
    lines = (lambda s, along=along: function(x + s * along) for along in np.eye(len(x)))
    return np.stack([central_difference(line, 0, step) for line in lines], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("x", [(1, 0, 0.8), (1 + 1e-7, 1e-8, 0.8), (0.6, 0.3, 0.4)])
def test_two_derivatives_in_both_modes_at_and_near_degeneracies(x):
    """The tolerances are those of the differences."""
    x, first = np.array(x, float), jax.jacfwd(last_sums)
    slopes = first(x)
    assert_allclose(slopes, differences(last_sums, x, 2e-4), atol=2e-6, rtol=2e-6)
    assert_allclose(jax.jacrev(last_sums)(x), slopes, atol=1e-11)
    weights = np.arange(1, 9) / 8
    hessian = jax.jacrev(jax.grad(lambda y: weights @ last_sums(y)))(x)
    assert_allclose(
        hessian, differences(lambda y: weights @ first(y), x, 2e-3), atol=2e-3, rtol=5e-4
    )


@pytest.mark.slow
def test_jit_and_vmap_give_the_same_numbers_and_slopes():
    def numbers(x):
        return last_sums(x, cj.Expansion(3))

    points = np.array([(1, 0, 0.8), (0.6, 0.3, 0.4)])
    eager = np.array([numbers(x) for x in points])
    assert_allclose(jax.vmap(numbers)(points), eager, atol=1e-11)
    assert_allclose(jax.jit(jax.vmap(numbers))(points), eager, atol=1e-11)
    slope = jax.grad(lambda x: numbers(x).sum())
    assert_allclose(jax.jit(slope)(points[0]), slope(points[0]), atol=1e-9)


@pytest.mark.slow
def test_a_second_derivative_through_a_loop_and_a_lowering_for_cuda():
    def free_energy(field):
        return cj.thermal(
            heisenberg(L.square(), field), 2.0, connected(4)
        ).partial_sums.free_energy[-1]

    def looped(field):
        return jax.lax.map(free_energy, field[None])[0]

    known = cj.thermal(heisenberg(L.square()), 2.0, connected(4)).partial_sums.susceptibilities["O"]
    assert_allclose(-jax.grad(jax.grad(looped))(0.0), known[-1], atol=1e-11)
    text = jax.export.export(jax.jit(jax.value_and_grad(free_energy)), platforms=["cuda"])(0.1)
    assert "cusolver" in text.mlir_module() and "callback" not in text.mlir_module()


@pytest.mark.slow
def test_the_path_of_an_accelerator(monkeypatch):
    h, more = (
        heisenberg(L.triangular(), 0.2),
        {"observables": {"bond": SPIN.S(0, 0) @ SPIN.S(1, 0)}},
    )
    known = cj.thermal(h, 2.0, connected(4), **more).partial_sums
    for module in spectra, sectors:
        monkeypatch.setattr(module, "is_on_cpu", lambda: False)
    # Another unit of energy, so that no spectrum is remembered.
    found = cj.thermal(1.5 * h, 3.0, connected(4), **more).partial_sums
    assert_allclose(
        table(found, "bond") / [1.5, 1.5, 1, 1, 1, 1 / 1.5], table(known, "bond"), atol=1e-11
    )


@pytest.mark.slow
def test_the_slopes_of_the_limits_obey_thermodynamics():
    """Also that of a mean which a symmetry makes zero, where the plain sums diverge."""

    def numbers(field, temperature):
        own = cj.thermal(heisenberg(L.square(), field), temperature, connected(9))
        return jnp.stack([own.free_energy, own.energy, own.observables["O"]]), own

    (by_field, by_temperature), own = jax.jacfwd(numbers, (0, 1), has_aux=True)(0.0, 1.0)
    assert_allclose(by_temperature[:2], [-own.entropy, own.heat_capacity], rtol=0.01)
    assert_allclose(by_field[2], own.susceptibilities["O"], rtol=0.01)


@pytest.mark.slow
def test_a_traced_observable_and_a_traced_step():
    def numbers(g):
        own = cj.thermal(ising(0.5), 2.0, SMALL, observables={"O": g * PAULI.Z(0) + PAULI.X(0)})
        step = cj.renormalize(cj.models.xxz(g), cj.Scheme(block=3, keep=2, range=2))
        sums, cold = own.partial_sums, cj.thermal(step, 0.1, SMALL).partial_sums
        return jnp.stack([sums.observables["O"], sums.susceptibilities["O"], cold.energy])

    assert_allclose(jax.jacfwd(numbers)(0.7), central_difference(numbers, 0.7, 1e-4), atol=1e-7)


@pytest.mark.slow
def test_bad_members_of_a_batch_spare_the_others():
    fields, temperatures = np.array([0.5, np.nan, 0.5]), np.array([3.0, 3.0, -1.0])
    result = jax.vmap(lambda x, t: cj.thermal(ising(x), t, SMALL))(fields, temperatures)
    assert result.status.tolist() == [0, cj.Status.NOT_FINITE, cj.Status.NOT_FINITE]
    assert np.isnan(result.energy[1:]).all()
    assert_allclose(result.energy[0], cj.thermal(ising(0.5), 3.0, SMALL).energy)
    # Without a scheme, the choice needs no numbers.
    chosen = jax.jit(lambda x: cj.thermal(ising(x), 3.0, budget=0.002))(0.5)
    assert abs(chosen.energy - result.energy[0]) < chosen.errors.energy + result.errors.energy[0]


@pytest.mark.slow
def test_single_precision():
    result = cj.thermal(ising(0.7), [4, 2], cj.Expansion(6), precision="float32")
    known = [exact.thermodynamics(exact.xy_chain(1, 0, 0.7), t) for t in (4, 2)]
    assert result.precision == "float32" and result.ok.all()
    assert (abs(table(result) - known) < table(result.errors)).all()


def test_a_scan_its_files_and_its_plot(tmp_path):
    fields, temperatures, scheme = [0.4, 0.9], [4, 2, 1], cj.Expansion(8)
    options = {"temperatures": temperatures, "checkpoint": tmp_path / "points"}
    result = cj.scan(ising, fields, scheme, **options)
    assert_allclose(
        table(result)[1], table(cj.thermal(ising(0.9), temperatures, scheme)), atol=1e-9
    )
    assert (cj.scan(ising, fields, scheme, **options).energy == result.energy).all()
    with pytest.raises(ValueError, match="another list of temperatures"):
        cj.scan(ising, fields, scheme, **options | {"temperatures": [4, 2, 1.5]})

    cj.save(tmp_path / "saved", result)
    back = cj.load(tmp_path / "saved")
    assert (table(back.errors) == table(result.errors)).all() and back.message == result.message
    cj.save_csv(tmp_path / "table.csv", back)
    row = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))[4]
    assert (row["field"], row["temperatures"], row["status"]) == ("0.9", "2.0", "ok")
    assert float(row["error.susceptibilities.O"]) == result.errors.susceptibilities["O"][1, 1]

    ax = cj.plot.thermal(result, "susceptibilities.O", ax=Figure().subplots())
    assert_allclose(ax.lines[2].get_ydata(), result.susceptibilities["O"][1, ::-1])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose(band.max(), np.max((table(result) + table(result.errors))[1, :, 5]))
    with pytest.raises(ValueError, match="quantity must be one of"):
        cj.plot.thermal(result, "gap", ax=ax)
    with pytest.raises(TypeError, match="plot.thermal"):
        cj.plot.scan(result, ax=ax)


@pytest.mark.slow
def test_the_derivatives_of_a_scan_lie_within_their_bars():
    def known(x):
        return np.array([exact.thermodynamics(exact.xy_chain(1, *x), t) for t in (3, 1.5)])

    grid = {"y": [0.3], "field": [0.0, 0.8]}
    result = cj.scan(
        lambda y, field: xy_chain(1, y, field),
        grid,
        cj.Expansion(6),
        temperatures=[3, 1.5],
        derivatives=2,
    )
    assert result.second.entropy.shape == (1, 2, 2, 2, 2) and result.ok.all()
    for i, x in enumerate(np.array([(0.3, 0.0), (0.3, 0.8)])):
        first = differences(known, x, 2e-3).swapaxes(1, 2)
        second = np.moveaxis(differences(lambda y: differences(known, y, 0.01), x, 0.01), 1, -1)
        # The further allowances are for the differences.
        assert (
            abs(table(result.first)[0, i] - first) < table(result.first_error)[0, i] + 1e-6
        ).all()
        bars = table(result.second_error)[0, i]
        assert (abs(table(result.second)[0, i] - second) < bars + 1e-4).all() and bars[
            0
        ].max() < 0.01


@pytest.mark.slow
def test_a_fit_to_measured_curves():
    """At two fields, with other temperatures for each curve, and a bad point that is masked."""
    rng, fields = np.random.default_rng(0), [0.0, 0.6]
    temperatures = {"heat_capacity": np.linspace(1.2, 4, 8), "susceptibilities.O": [1.5, 2, 3]}
    data = {
        name: np.array(
            [[exact.thermodynamics(exact.xy_chain(1.1, 0.4, h), t)[i] for t in own] for h in fields]
        )
        for i, (name, own) in zip((3, 5), temperatures.items(), strict=True)
    }
    data = {name: np.ma.array(x + 0.002 * rng.normal(size=x.shape)) for name, x in data.items()}
    data["heat_capacity"][0, 2], data["heat_capacity"][0, 2] = 9, np.ma.masked
    problem = lambda c, field: xy_chain(*c, field), (0.9, 0.25), data  # noqa: E731
    options = {"at": fields, "errors": dict.fromkeys(data, 0.002), "temperatures": temperatures}
    fit = cj.fit_couplings(*problem, cj.Expansion(7), **options)
    assert fit.ok and np.isnan(fit.residuals["heat_capacity"][0, 2])
    assert (abs(np.subtract(fit.couplings, (1.1, 0.4))) < 2.5 * np.array(fit.uncertainties)).all()
    assert max(fit.uncertainties) < 0.02
    with pytest.raises(ValueError, match="each temperature"):
        cj.fit_couplings(*problem, SMALL, **options | {"temperatures": [1.0, 2.0]})
    with pytest.raises(ValueError, match="Temperatures belong to targets among"):
        cj.fit_couplings(*problem, SMALL, **options | {"temperatures": {"gap": [1.0]}})


@pytest.mark.slow
def test_a_fit_takes_a_curve_with_a_gap_and_flags_what_is_too_cold():
    temperatures, scheme = np.array([2.0, 3.0]), connected(6)
    energies = [exact.thermodynamics(exact.xy_chain(0.3, 0, 1.2), t)[1] for t in temperatures]
    targets, given = {"energy": energies, "gap": 1.8}, {"temperatures": {"energy": temperatures}}
    fit = cj.fit_couplings(lambda c: xy_chain(c[0], 0, c[1]), (0.25, 1.0), targets, scheme, **given)
    assert fit.ok
    assert_allclose(fit.couplings, (0.3, 1.2), atol=2e-3)
    with pytest.warns(RuntimeWarning, match="mask those"):
        cold = cj.fit_couplings(
            lambda j: j * heisenberg(L.square()),
            1.0,
            {"energy": [-0.2, -0.66]},
            scheme,
            temperatures=[2, 0.1],
        )
    assert cold.status == cj.Status.OUT_OF_REACH


def test_the_command(tmp_path, capsys):
    arguments = [
        "thermal",
        "transverse_ising",
        "--set",
        "field=0.7",
        "--temperatures",
        "4",
        "2",
        "1",
    ]
    assert main([*arguments, "--sites", "8", "--spin", "z", "--out", str(tmp_path / "chain")]) == 0
    assert (
        "3 of 3 temperatures: ok" in capsys.readouterr().out and (tmp_path / "chain.png").exists()
    )
    row = next(csv.DictReader((tmp_path / "chain.csv").read_text().splitlines()))
    known = exact.thermodynamics(exact.xy_chain(1, 0, 0.7), 4)
    found = float(row["energy"]), 4 * float(row["susceptibilities.Sz"])
    assert_allclose(found, known[[1, 5]], atol=1e-7)
    assert main([*arguments, "-1"]) == 2 and "above zero" in capsys.readouterr().err
