"""What a user's JAX brings along: a global mesh, narrow couplings, and files left in a cache."""

import functools
import os
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._runtime import cache, compiling
from corejax._runtime.programs import program
from reference import X, Z, kron, open_chain


def printed(code, *args, **variables):
    command = [sys.executable, "-W", "error::UserWarning", "-c", code, *args]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


MESH = """
import sys, jax, numpy as np, corejax as cj
ising, scheme, grid = cj.models.ising, cj.Scheme(3, 2, 2), [0.2, 0.3]
calls = [
    lambda: cj.flow(ising(0.3), scheme, device="cpu:1").energy,
    lambda: cj.scan(ising, grid, scheme).energy,
    lambda: cj.scan(ising, grid, scheme, device="cpu:1").energy,
    lambda: cj.scan(ising, grid, cj.Rings(8)).energy,
    lambda: jax.grad(lambda x: cj.cluster_sum(ising(x), 1, 2).energy)(0.3),
]
import netket
mesh = jax.sharding.get_mesh()
assert mesh.size == 2
# Arithmetic under the mesh refuses a result that is committed to one device.
found = [2 * call() for call in calls]
assert jax.sharding.get_mesh() == mesh
with jax.set_mesh(None):
    for call, own in zip(calls, found):
        print(np.abs(np.asarray(own) - np.asarray(2 * call())).max())
"""


@pytest.mark.slow
def test_netkets_mesh_changes_no_result():
    pytest.importorskip("netket")
    differences = list(map(float, printed(MESH, JAX_NUM_CPU_DEVICES="2").split()))
    assert differences and max(differences) < 1e-13


@program()
def doubled(x):
    return 2 * x


def test_a_program_that_is_compiled_under_a_mesh_does_not_keep_it():
    mesh = jax.sharding.Mesh(jax.devices(), ("S",))
    with jax.set_mesh(mesh):
        assert jax.grad(lambda x: doubled(x).sum())(jnp.ones(3)).tolist() == [2, 2, 2]
        assert jax.sharding.get_mesh() == mesh
    assert not doubled(np.ones(3)).committed


@pytest.mark.slow
def test_a_float32_coupling_under_jit_has_the_sectors_of_float64():
    def energy(x):
        return cj.cluster_sum(cj.models.transverse_ising(x), 10, 1).cluster_energies

    wide, narrow = (jax.jit(energy).lower(kind(0.75)) for kind in (np.float64, np.float32))
    # The largest sector has the parity and the mirror, and so about a quarter of the states.
    assert "tensor<272xf64>" in wide.as_text() and "tensor<272xf64>" in narrow.as_text()
    exact = np.linalg.eigvalsh(open_chain([-0.75 * Z, -kron(X, X)], 10))[0]
    assert_allclose(narrow.compile()(np.float32(0.75)), exact, rtol=1e-12)


@program()
def in_order(x):
    return jnp.sort(x)


def test_a_program_with_a_sort_is_kept_however_late_it_is_written(monkeypatch):
    serialize, write, written = cache.serialize, cache._write, threading.Event()

    def write_and_tell(path, key, content):
        write(path, key, content)
        if key[0] == "executable":
            written.set()

    monkeypatch.setattr(cache, "serialize", lambda x: time.sleep(0.3) or serialize(x))
    monkeypatch.setattr(cache, "_write", write_and_tell)
    numbers = np.array([3.0, 1.0, 2.0])
    assert in_order(numbers).tolist() == [1, 2, 3] and written.wait(60)
    monkeypatch.setattr(compiling, "_compiled", functools.cache(dict))
    monkeypatch.setattr(compiling, "compile_lowered", lambda *_: pytest.fail("compiled again"))
    assert in_order(numbers).tolist() == [1, 2, 3]


CACHED = """
import sys, jax, numpy as np, corejax as cj
cj.cache_programs(sys.argv[1])
print([float(jax.jit(f)(np.float64(0))) for f in (jax.lax.cos, jax.lax.exp, jax.lax.sin)])
"""


@pytest.mark.slow
def test_a_truncated_file_of_jaxs_cache_is_replaced_and_a_whole_one_stays(tmp_path):
    def run():
        text = printed(CACHED, tmp_path, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
        assert text == "[1.0, 1.0, 0.0]\n"
        return sorted(tmp_path.glob("*/*-cache"))

    empty, cut, whole = files = run()
    empty.write_bytes(b""), cut.write_bytes(half := cut.read_bytes()[:500])
    before = whole.stat().st_mtime_ns
    assert run() == files and whole.stat().st_mtime_ns == before
    assert min(empty.stat().st_size, cut.stat().st_size) > len(half)
