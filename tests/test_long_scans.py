"""Checkpoints, several devices and several processes."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._scans import sweep
from corejax._scans.checkpoint import Checkpoint
from helpers import QUICK, numbers

GRID = np.linspace(0, 1, 11)
SAMPLE = Path(__file__).parent / "saved" / "checkpoint1"


def start(code, folder, **environment):
    head = "import sys, jax, numpy as np, corejax as cj\nscheme = cj.Scheme(3, 2, 2)\n"
    return subprocess.Popen(
        [sys.executable, "-c", head + code], cwd=folder, env=os.environ | environment
    )


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the points that a scan computes, as it saves them."""
    seen, append = [], Checkpoint.append

    def spy(self, points, *rest):
        seen.extend(points.tolist())
        append(self, points, *rest)

    monkeypatch.setattr(Checkpoint, "append", spy)
    return seen


@pytest.mark.slow
def test_a_killed_scan_resumes_with_nothing_lost_or_computed_twice(tmp_path, computed):
    grid, folder = np.linspace(0, 1, 400), tmp_path / "run"
    process = start(
        "cj.cache_programs()\n"
        "cj.scan(cj.models.ising, np.linspace(0, 1, 400), scheme, checkpoint='run')",
        tmp_path,
    )
    while process.poll() is None and sum(p.stat().st_size for p in folder.glob("*.points")) < 5000:
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    (first,) = folder.glob("*.points")
    size = first.stat().st_size

    result = cj.scan(cj.models.ising, grid, QUICK, checkpoint=folder)
    assert_allclose(numbers(result), numbers(cj.scan(cj.models.ising, grid, QUICK)), atol=1e-12)
    (second,) = set(folder.glob("*.points")) - {first}
    record = second.stat().st_size / len(computed)
    assert 0 < len(set(computed)) == len(computed) == 400 - size // record < 400


def test_a_torn_record_and_a_damaged_one_are_computed_again(tmp_path, computed):
    whole = cj.scan(cj.models.ising, GRID, QUICK, checkpoint=tmp_path)
    (path,) = tmp_path.glob("*.points")
    data = bytearray(path.read_bytes()[:-5])
    data[100] ^= 1
    path.write_bytes(data)
    with pytest.warns(RuntimeWarning, match="1 point.* damaged"):
        again = cj.scan(cj.models.ising, GRID, QUICK, checkpoint=tmp_path)
    assert len(computed) == len(GRID) + 2
    assert_allclose(numbers(again), numbers(whole), atol=1e-14)


def test_a_checkpoint_of_the_first_release_still_resumes(tmp_path, computed):
    """The sample holds the points 0 to 3. It must never be replaced."""
    shutil.copytree(SAMPLE, tmp_path / "old")
    result = cj.scan(cj.models.ising, np.arange(6) / 8, QUICK, checkpoint=tmp_path / "old")
    assert sorted(computed) == [4, 5]
    assert_allclose(result.energy, cj.scan(cj.models.ising, np.arange(6) / 8, QUICK).energy)


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"family": lambda lam: cj.models.ising(lam + 1e-9)}, "model"),
        ({"family": cj.models.xxz}, "model"),
        ({"scheme": cj.Scheme(3, 2, 2, min_overlap=0.1)}, "scheme"),
        ({"grid": GRID[::-1]}, "grid"),
        ({"max_steps": 50}, "set of options"),
    ],
)
def test_the_checkpoint_of_another_scan_is_refused_and_left_alone(
    tmp_path, monkeypatch, change, what
):
    call = {"family": cj.models.ising, "grid": GRID, "scheme": QUICK, "checkpoint": tmp_path}
    cj.scan(**call)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(sweep, "result_types", lambda *_: pytest.fail("It compiled first."))
    with pytest.raises(ValueError, match=f"another {what}"):
        cj.scan(**call | change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("text", "message"), [("{", "damaged"), ('{"format": 2}', "newer corejax")]
)
def test_a_damaged_or_newer_checkpoint_is_an_error(tmp_path, text, message):
    (tmp_path / "scan.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        cj.scan(cj.models.ising, GRID, QUICK, checkpoint=tmp_path)


def test_options_that_cannot_be_met_raise(tmp_path):
    with pytest.raises(MemoryError, match="One point needs about"):
        cj.scan(cj.models.ising, GRID, cj.Scheme(), memory=1e6)
    with pytest.raises(ValueError, match="number of bytes"):
        cj.scan(cj.models.ising, GRID, QUICK, memory="4GB")
    with pytest.raises(RuntimeError, match="jax.distributed.initialize"):
        cj.scan(cj.models.ising, GRID, QUICK, distributed=True)
    with pytest.raises(ValueError, match="is for a Series or connected clusters"):
        cj.solve(cj.models.ising(0.1), cj.Expansion(3), distributed=True)
    with pytest.raises(ValueError, match="cannot checkpoint"):
        jax.jit(lambda grid: cj.scan(cj.models.ising, grid, QUICK, checkpoint=tmp_path))(GRID)


@pytest.mark.slow
def test_a_chunk_that_is_not_full_reaches_every_device(tmp_path):
    code = """
from corejax._scans import chunks
found = []
place = lambda shared, row: (row, jax.lax.axis_index(chunks._AXIS))
plan = chunks.Plan(tuple(jax.devices()), 4, 1)
chunks.map_chunks(place, (), (), [(0, np.arange(12))], lambda _, rows: found.extend(rows), plan)
cj.save("found.zip", found)
"""
    assert start(code, tmp_path, JAX_NUM_CPU_DEVICES="3").wait(99) == 0
    rows, devices = cj.load(tmp_path / "found.zip")
    assert rows.tolist() == list(range(12)) and devices.tolist() == 4 * [0, 1, 2]


@pytest.mark.slow
def test_two_processes_of_three_devices_give_the_numbers_of_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    code = """
jax.distributed.initialize("{address}", 2, {index}, local_device_ids=[0, 1, 2],
    coordinator_bind_address="{address}", cluster_detection_method="deactivate")
from corejax._scans import chunks
compiled, meshes = chunks._compiled, set()
chunks._compiled = lambda *arguments: meshes.add(arguments[-1].size) or compiled(*arguments)
results = [
    cj.scan(cj.models.ising, np.linspace(0, 1, n), scheme, distributed=True, checkpoint=f"run{{n}}")
    for n in (11, 1, 11)
]
sizes = list(meshes)
solutions = [
    cj.scan(cj.models.ising, [0, 0.05, 0.1], method, distributed=True)
    for method in (cj.Expansion(3), cj.Rings(6))
]
plane = cj.models.transverse_ising(5, lattice=cj.lattices.square())
from corejax._connected import batches
batches._WORTH_SHARING = 0
solutions.append(cj.solve(plane, cj.Series(5), distributed=True))
cj.save("{index}.zip", [results, sizes, solutions])
try:
    cj.scan(cj.models.ising, [{index}], scheme, distributed=True)
except ValueError as error:
    sys.exit("processes differ" not in str(error))
sys.exit("different grids were accepted")
"""
    processes = [
        start(code.format(address=address, index=i), tmp_path, JAX_NUM_CPU_DEVICES="3")
        for i in range(2)
    ]
    try:
        assert [process.wait(200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    expected = np.array(numbers(cj.scan(cj.models.ising, GRID, QUICK)))
    for index in range(2):
        (first, single, resumed), meshes, (boxes, rings, series) = cj.load(
            tmp_path / f"{index}.zip"
        )
        assert meshes == [3] and single.energy.tolist() == [-1]
        assert_allclose([numbers(first), numbers(resumed)], 2 * [expected], atol=1e-12)
        terms = np.diff(series.partial_sums.gap, prepend=0) * 5.0 ** np.arange(-1, 5)
        assert_allclose(terms, [2, -4, -2, -3, -4.5, -11])
        exact = cj.models.ising_exact([0, 0.05, 0.1]).gap
        for own in boxes, rings:
            assert (abs(own.gap - exact) <= own.gap_error).all() and own.gap_error.max() < 0.1
    assert len(list((tmp_path / "run11").glob("*.points"))) == 2


def test_a_checkpoint_of_sums_without_their_phases_resumes(tmp_path, computed):
    """The sample has two of its three points. It must never be replaced."""
    folder = shutil.copytree(SAMPLE.with_name("checkpoint1-boxes"), tmp_path / "run")
    grid, scheme = [0.05, 0.1, 0.15], cj.Expansion(4)
    found = cj.scan(cj.models.ising, grid, scheme, checkpoint=folder)
    assert computed == [2] and found.phase.tolist() == [0, 0, cj.Phase.DISORDERED]
    assert_allclose(found.energy, cj.models.ising_exact(np.array(grid)).energy, atol=1e-5)
    assert_allclose(found.wavevector, [np.nan, np.nan, 0])
    assert_allclose(found.dispersion(0.0)[:, 0], found.gap)
    again = cj.scan(cj.models.ising, grid, scheme, checkpoint=folder)
    assert computed == [2] and (again.energy == found.energy).all()


@pytest.mark.slow
def test_a_checkpoint_of_derivatives_without_their_bars_resumes(tmp_path):
    """The sample has two of its three points. It must never be replaced."""
    folder = shutil.copytree(SAMPLE.with_name("checkpoint1-slopes"), tmp_path / "run")
    grid, scheme = [0.05, 0.1, 0.15], cj.Expansion(4)
    found = cj.scan(cj.models.ising, grid, scheme, derivatives=1, checkpoint=folder)
    assert np.isnan(found.first_error.energy).tolist() == [True, True, False]
    assert_allclose(found.first.energy[1], 0.120917, atol=1e-4)
