"""What is too large is refused before it is built, against the memory that there really is."""

import ctypes
import os
import resource
import tracemalloc
import types

import jax
import pytest

import corejax as cj
from corejax._runtime import host_memory, memory, threads
from corejax._scans import chunks
from corejax.sites import Boson, Clock, Pauli, Rotor, Spin

pytestmark = pytest.mark.usefixtures("on_the_cpu")
chain, p, SQUARE = cj.Hamiltonian.chain, Pauli(), cj.lattices.square()
PLANE = cj.Hamiltonian.on(SQUARE, p.Z(0, 0) + p.X(0, 0) * p.X(0, 1) + p.X(0, 0) * p.X(1, 0))
CHAIN, four = cj.models.heisenberg(), Spin(3 / 2)

TOO_LARGE = {
    "clusters": (lambda: cj.renormalize(PLANE, cj.Scheme((1, 1), 1, 12)), r"6\d0000 clusters"),
    "within a diameter": (
        lambda: cj.flow(PLANE, cj.Scheme((1, 1), 1, 12, diameter=4)),
        "clusters.*limit is 2000",
    ),
    "drawing": (lambda: cj.plot.lattice(SQUARE, cj.Scheme((1, 1), 1, 99)), "clusters"),
    "list": (lambda: cj.lattices.triangular().clusters(10**9), "clusters"),
    "block": (lambda: cj.renormalize(PLANE, cj.Scheme((10**5, 10**5), 1, 2)), "states"),
    "range": (lambda: cj.cluster_sum(CHAIN, 1, 10**9), "states"),
    "power law": (lambda: chain(sum(p.Z(0) * p.Z(r) / r**3 for r in range(1, 31))), "spans"),
    "far": (lambda: chain(p.Z(0), observables={"o": p.Z(0) * p.Z(10**9)}), "spans"),
    "one state": (lambda: chain(Boson(1).n(0) * Boson(1).n(10**6)), "limit of 14"),
    "all shapes": (
        lambda: cj.Hamiltonian.on(SQUARE, Spin(2).Sz(0, 0) * Spin(2).Sz(5, 0)),
        "shorter",
    ),
    "cell": (lambda: chain(sum(four.Sz(0, site) for site in range(99))), "states"),
    "spin": (lambda: Spin(9999), "fewer states"),
    "boson": (lambda: Boson(10**6), "fewer states"),
    "clock": (lambda: Clock(10**9), "fewer states"),
    "rotor": (lambda: Rotor(10**9), "fewer states"),
    "operator": (lambda: p.Z(0).matrix(10**10), "fewer cells"),
    "matrix": (lambda: PLANE.matrix((10**9, 10**9)), "fewer sites"),
    "sparse": (lambda: CHAIN.sparse(30), "fewer sites"),
    "quspin": (lambda: cj.interop.to_quspin(CHAIN, 40), "fewer sites"),
    "tenpy": (lambda: cj.interop.to_tenpy(CHAIN, 10**9), "limit is 100000"),
}


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("name", TOO_LARGE)
def test_the_refusal_comes_before_any_large_allocation(name, monkeypatch):
    if name in ("quspin", "tenpy"):
        pytest.importorskip({"quspin": "quspin.operators"}.get(name, name))
    monkeypatch.setattr(memory, "host_bytes", lambda: 2**34)
    call, message = TOO_LARGE[name]
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()


def test_a_diameter_ends_the_list_of_clusters():
    assert SQUARE.clusters(10**9, 1.41) == SQUARE.clusters(4, 1.41)


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (
            "0::/slurm/job_7/step_0/task_0",
            {"slurm/job_7/memory.max": "123456789", "slurm/job_7/step_0/task_0/memory.max": "max"},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": "123456789",
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/other/memory.limit_in_bytes": "1",
            },
        ),
        ("0::/hidden/by/the/container", {"memory.max": "123456789\n"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_limit_of_any_control_group_above_counts(membership, limits, tmp_path, monkeypatch):
    for name, text in (limits | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(host_memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(host_memory, "_MEMBERSHIPS", tmp_path / "membership")
    with pytest.raises(MemoryError, match="has 123.5 MB"):
        CHAIN.matrix(11)


def test_ulimit_counts(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**8, -1))
    assert host_memory.host_bytes() == 10**8


def test_windows_is_asked_and_a_silent_system_still_has_a_limit(tmp_path, monkeypatch):
    def status(fields):
        assert fields[0] == ctypes.sizeof(fields) == 64
        fields[1] = 10**8
        return 1

    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(host_memory, "_GROUPS", tmp_path)
    with pytest.raises(MemoryError, match="would need about"):
        cj.cluster_sum(CHAIN, 2, 17)
    windows = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert memory.available_bytes(jax.devices("cpu")[0]) == 10**8


def test_a_scan_of_large_clusters_leaves_a_core_idle(monkeypatch):
    for module in (chunks, threads):
        monkeypatch.setattr(module, "cpu_cores", lambda: 4)
    cpu = [types.SimpleNamespace(platform="cpu")]
    assert [chunks.plan(cpu, 99, 1, None, 1e9, n).workers for n in (512, 1024)] == [4, 3]


@pytest.mark.parametrize(
    ("points", "devices", "chunk"),
    [(201, 4, 51), (1, 1, 1), (3, 3, 1), (1100, 4, 138), (10**5, 4, 256)],
)
def test_accelerators_share_a_grid_evenly_with_little_padding(points, devices, chunk):
    plan = chunks.plan(4 * [types.SimpleNamespace(platform="gpu")], points, 1, None, 1e9)
    assert (len(plan.devices), plan.chunk) == (devices, chunk)


@pytest.mark.parametrize(("memory", "sizes"), [(1e9, {256, 2048}), (100, {12, 100}), (5, {5})])
def test_an_accelerator_has_two_sizes_of_chunk_for_flows(memory, sizes):
    card = [types.SimpleNamespace(platform="gpu")]
    plans = [chunks.plan(card, points, 1, None, memory, flows=True) for points in range(1, 5000)]
    assert {plan.chunk for plan in plans} == sizes and plans[0].chunk == min(sizes)
