import contextlib
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._exact import remnants
from corejax._kernel import lanczos
from corejax._runtime import batching, compiling, devices, jobs, memory, recent
from corejax._scans import chunks
from helpers import PAPER, QUICK, numbers

MISSING = "tpu:99"


def lowered(function, argument, platforms):
    """The program's text. Export fails on a host callback, or on a rule that a platform lacks."""
    text = jax.export.export(jax.jit(function), platforms=platforms)(argument).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
    assert "lapack" not in text
    return text


def test_the_flow_lowers_for_accelerators(monkeypatch):
    monkeypatch.setattr(batching, "group_size", lambda batch: 2)
    flows = jax.vmap(lambda lam: numbers(cj.flow(cj.models.ising(lam), PAPER, precision="float32")))
    text = lowered(flows, np.zeros(6), ["cuda", "rocm", "tpu"])
    assert "cusolver" in text and "hipsolver" in text
    assert not re.search(r"custom_call.*f64", text)


@pytest.mark.slow
def test_the_gradient_lowers_for_cuda():
    gradient = jax.grad(lambda lam: cj.flow(cj.models.ising(lam), PAPER).energy)
    assert "cusolver" in lowered(gradient, np.float64(0.3), ["cuda"])


@pytest.mark.slow
def test_the_wide_groups_of_an_accelerator_give_the_same_numbers(monkeypatch):
    monkeypatch.setattr(batching, "group_size", lambda batch: 3)
    grid = np.linspace(0, 1, 7)
    wide = jax.jit(jax.vmap(lambda lam: cj.flow(cj.models.ising(lam), QUICK, max_steps=30)))(grid)
    expected = [numbers(cj.flow(cj.models.ising(lam), QUICK)) for lam in grid]
    assert_allclose(np.transpose(numbers(wide)), expected, atol=1e-10)


def test_a_missing_device_warns_in_one_line_and_uses_the_cpu():
    with pytest.warns(RuntimeWarning, match="using the CPU") as caught:
        result = cj.flow(cj.models.ising(0), QUICK, device=MISSING)
    assert len(caught) == 1 and "\n" not in str(caught[0].message)
    assert result.device == "cpu" and result.energy == -1


def test_the_fallback_can_be_forbidden():
    with pytest.raises(RuntimeError, match="fallback to the CPU is forbidden"):
        cj.scan(cj.models.ising, [0.3], QUICK, device=MISSING, fallback=False)


def test_a_mistyped_device_or_precision_is_an_error():
    with pytest.raises(ValueError, match="Unknown device"):
        cj.flow(cj.models.ising(0), QUICK, device="gpy")
    with pytest.raises(ValueError, match="'float32' or 'float64'"):
        cj.flow(cj.models.ising(0), QUICK, precision="float16")


@pytest.mark.slow
def test_without_x64_the_default_is_float32_and_the_command_keeps_its_programs(tmp_path):
    def run(*options):
        command = [sys.executable, "-m", "corejax", "scan", "--range", "2", "--no-plot", *options]
        env = os.environ | {
            "JAX_ENABLE_X64": "0",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        return subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)

    assert "in float32" in run("--points", "3").stdout
    energy = np.genfromtxt(tmp_path / "ising.csv", delimiter=",", names=True)["energy"][1]
    assert_allclose(energy, cj.flow(cj.models.ising(0.5), QUICK).energy, atol=2e-5)
    assert any(Path(os.environ["XDG_CACHE_HOME"], "corejax").iterdir())
    assert "Set JAX_ENABLE_X64=1" in run("--precision", "float64").stderr


class Card:
    """What JAX tells of an accelerator with 1 MB."""

    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 10**6}


def test_work_on_the_host_is_not_held_against_the_memory_of_a_card(monkeypatch, tmp_path):
    h = cj.models.heisenberg()
    monkeypatch.setattr(memory, "current_device", Card)
    with pytest.raises(MemoryError, match="this device has 1.0 MB"):
        h.matrix(12)
    assert_allclose(cj.levels(h, 14, periodic=True).energies, -6.263549533547)
    cj.save(tmp_path / "large", h.sparse(14).data)


def test_a_job_waits_for_a_free_device(monkeypatch):
    cards, busy, met = [Card(), Card()], set(), []
    # Its first call loads a program, which sets a default device too.
    jobs.spread(abs, [0], 1)
    monkeypatch.setattr(jobs, "all_devices", lambda: cards)

    @contextlib.contextmanager
    def taken(card):
        met.append(card in busy)
        busy.add(card)
        yield
        busy.discard(card)

    monkeypatch.setattr(jax, "default_device", taken)
    # Dealt in turn, the third job would join the first.
    jobs.spread(time.sleep, [0.2, 0, 0, 0], 1)
    assert met == 4 * [False]


def test_callbacks_under_jit_name_the_missing_cpu_backend(monkeypatch):
    every = jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return every()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.jit(lambda x: cj.levels(cj.models.ising(x), 4).energies)(0.3)
    with pytest.raises(RuntimeError, match="check='always' needs JAX's CPU backend"):
        jax.jit(lambda x: cj.renormalize(cj.models.ising(x), cj.Scheme(), check="always"))(0.3)


def square_ising(field):
    return cj.models.transverse_ising(field, lattice=cj.lattices.square())


@pytest.mark.slow
def test_the_batched_scan_of_an_accelerator_gives_the_same_boxes(monkeypatch):
    """The points differ in their phases, and so in their sectors."""
    grid, scheme = [5, 1, np.nan, 3.4, 2], cj.Expansion(9)
    with pytest.warns(RuntimeWarning, match="NaN"):
        expected = cj.scan(square_ising, grid, scheme)
        monkeypatch.setattr(chunks, "batches", lambda plan: True)
        monkeypatch.setattr(compiling, "_member_by_member", whole_batch)
        monkeypatch.setattr(batching, "group_size", lambda batch: 2)
        found = cj.scan(square_ising, grid, scheme, chunk=5)
    for name in "energy", "gap", "gap_error", "status", "phase":
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


def test_a_batched_scan_gives_each_series_the_vacuum_of_its_own_blocks(monkeypatch):
    """One batch would give all points that of the first, and flag those with the other sign."""
    grid, scheme = [0, 5, -5, np.nan, 4, -4, 6], cj.Series(3)
    with pytest.warns(RuntimeWarning, match="NaN"):
        expected = cj.scan(square_ising, grid, scheme, chunk=1)
        for module in chunks, sys.modules[cj.scan.__module__]:
            monkeypatch.setattr(module, "batches", lambda plan: True)
        found = cj.scan(square_ising, grid, scheme, chunk=4)
    assert found.ok.tolist() == [False, True, True, False, True, True, True]
    for name in "energy", "gap", "gap_error", "status":
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-10)


def whole_batch(call, size, args):
    return compiling._sharded(call)(*args)


@pytest.mark.slow
def test_large_boxes_with_their_arrays_on_the_device(monkeypatch):
    def numbers():
        result = cj.solve(square_ising(4.5), cj.Expansion(12))
        return [result.energy, result.gap, *result.weights("magnetization", [0.3, 0.2])]

    expected = numbers()
    for module in devices, remnants, lanczos:
        monkeypatch.setattr(module, "is_on_cpu", lambda: False)
    monkeypatch.setattr(recent, "_kept", {})
    assert_allclose(numbers(), expected, atol=1e-9)
