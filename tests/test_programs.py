"""Programs: their derivatives and batches, what they share, their cache, and their progress."""

import gc
import logging
import os
import pty
import select
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import corejax as cj
from corejax._runtime import compiling, programs
from corejax._runtime.programs import program
from corejax._runtime.rules import with_rule
from corejax._scans import chunks
from helpers import QUICK, XX, chain, numbers, slow_but
from reference import Z


def plain(power, parts):
    z = jnp.exp(1j * parts["x"]) * parts["n"]
    return {"y": jnp.sum(z**power).real * parts["x"], "sign": jnp.argmax(parts["x"])}


shared = program(static=1)(plain)
X0 = np.array([0.3, -0.7, 1.1])
TRANSFORMS = {
    "grad": lambda f: jax.grad(lambda x: f(x).sum())(X0),
    "jacfwd": lambda f: jax.jacfwd(f)(X0),
    "jacrev": lambda f: jax.jacrev(f)(X0),
    "hessian": lambda f: jax.hessian(f)(X0),
    "reverse twice": lambda f: jax.jacrev(jax.jacrev(f))(X0),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(f))(X0),
    "vmap": lambda f: jax.vmap(f, 1, 1)(np.outer(X0, [1, 2])),
    "empty vmap": lambda f: jax.vmap(f)(np.zeros((0, 3))),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f)(x).sum())(np.outer([1, 2], X0)),
    "linearized, in jit": lambda f: jax.jit(jax.linearize(f, X0)[1])(X0),
    "transposed batch": lambda f: jax.linear_transpose(
        jax.vmap(lambda t: jax.jvp(f, (X0,), (t,))[1]), np.eye(3)
    )(np.eye(3)),
    "without jit": lambda f: jax.disable_jit()(f)(X0),
}


@pytest.mark.parametrize("name", slow_but("grad of vmap", TRANSFORMS))
def test_a_program_transforms_like_its_function(name):
    found, expected = (
        TRANSFORMS[name](lambda x, f=f: f(3, {"x": x, "n": np.int32(2)})["y"])
        for f in (shared, plain)
    )
    assert_allclose(found, expected, rtol=1e-12)


@with_rule(static=1)
def ruled(power, x):
    return jax.lax.stop_gradient(x) ** power


@ruled.defjvp
def ruled_jvp(power, primals, tangents):
    value = ruled(power, *primals)
    return value, power * value / primals[0] * tangents[0]


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_derivative_rule_holds_inside_a_loop(name):
    found = TRANSFORMS[name](lambda x: jnp.sin(jax.lax.map(lambda y: ruled(3, y), x)))
    assert_allclose(found, TRANSFORMS[name](lambda x: jnp.sin(x**3)), rtol=1e-12)


@pytest.mark.slow
def test_a_flow_from_python_is_the_flow_under_jit():
    def run(field):
        result = cj.flow(chain([-field * Z, -XX]), QUICK, history=True, max_steps=12)
        return jnp.array([*numbers(result), result.steps, *result.couplings["z"]])

    def both(fields):
        return jax.vmap(lambda x: jax.jvp(run, (x,), (1.0,)))(fields)

    fields = np.array([0, 0.5, 1.7, np.nan])
    assert_allclose(both(fields), jax.jit(both)(fields), atol=1e-9)


@pytest.mark.slow
def test_the_studies_share_the_solver_of_a_flow(monkeypatch):
    cj.flow(cj.models.ising(0.3), QUICK)
    before, ran = set(compiling._compiled()), []
    kept = compiling._kept
    monkeypatch.setattr(compiling, "_kept", lambda *key: ran.append(key) or kept(*key))
    cj.scan(cj.models.ising, [0.2, 0.7], QUICK, derivatives=1)
    jax.vmap(jax.grad(lambda lam: cj.flow(cj.models.ising(lam), QUICK).gap))(jnp.array([0.2, 0.7]))
    cj.critical_point(cj.models.ising, (0.3, 0.6), QUICK)
    solvers = {(*key, True) for key in ran if "cluster_operators._in_full_basis" in repr(key[1])}
    assert solvers and solvers <= before


def test_a_second_gradient_compiles_nothing(caplog):
    slope = jax.grad(lambda lam: cj.flow(cj.models.ising(lam), QUICK).energy)
    slope(0.3)
    count = len(compiling._compiled())
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        slope(0.8)
    assert "ompil" not in caplog.text and len(compiling._compiled()) == count


@pytest.mark.slow
def test_jax_frees_the_programs_with_its_own():
    def energies():
        return cj.scan(cj.models.ising, np.linspace(0.1, 0.2, 64), QUICK).energy

    def executables():
        return len(jax.extend.backend.get_backend().live_executables())

    before, held = energies(), executables()
    assert compiling._compiled()
    jax.clear_caches()
    gc.collect()
    assert not compiling._compiled() and not chunks._compiled.cache_info().currsize
    assert executables() < held
    assert_allclose(energies(), before, atol=1e-12)


@pytest.mark.slow
def test_a_frequent_call_becomes_one_program_with_the_same_result(monkeypatch):
    h, ran, run = cj.models.ising(0.3), [], programs.run
    expected = numbers(cj.flow(h, QUICK))
    monkeypatch.setattr(programs, "_OFTEN", 1)
    monkeypatch.setattr(programs, "run", lambda call, *rest: ran.append(call) or run(call, *rest))
    assert_allclose(numbers(cj.flow(h, QUICK)), expected, atol=1e-12)
    flow_and_check = ["corejax._flow.loop.run_flow", "corejax._flow.rings._by_energies"]
    assert [call.name for call in ran] == flow_and_check


FLOW = """
import sys, jax, corejax as cj
from corejax._runtime import compiling
cj.cache_programs(sys.argv[1])
built, build = [], compiling.compile_lowered
compiling.compile_lowered = lambda *args: built.append(1) or build(*args)
def energy(field):
    result = cj.cluster_sum(cj.Hamiltonian.chain([field * jax.numpy.eye(2)[::-1]]), 1, 1)
    return result.energy, result.status
with jax.default_device(jax.devices()[-1]):
    slope, status = jax.grad(energy, has_aux=True)(0.5)
print(round(float(slope), 12), status.devices().pop().id, len(built) > 0)
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_damage_costs_only_time(tmp_path):
    def run():
        env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
        done = subprocess.run([sys.executable, "-c", FLOW, tmp_path], env=env, capture_output=True)
        assert not done.stderr
        return done.stdout.decode().split()

    assert [run(), run()] == [["-1.0", "1", "True"], ["-1.0", "1", "False"]]
    # JAX's own files stay, as they do after an upgrade.
    for file in tmp_path.glob("*/*/*"):
        data = bytearray(file.read_bytes())
        data[len(data) // 2] ^= 1
        file.write_bytes(data)
    assert [run(), run()] == [["-1.0", "1", "True"], ["-1.0", "1", "False"]]


@pytest.mark.parametrize("level", [".", "*"])
def test_a_folder_that_others_can_write_to_is_refused(tmp_path, level):
    try:
        cj.cache_programs(tmp_path)
        next(tmp_path.glob(level) if level == "*" else iter([tmp_path])).chmod(0o777)
        with pytest.raises(PermissionError, match="folder of your own"):
            cj.cache_programs(tmp_path)
    finally:
        cj.cache_programs()


@pytest.mark.slow
def test_a_terminal_shows_a_long_call_and_can_interrupt_it():
    code = """
import signal, corejax as cj
from corejax._runtime import progress
signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
progress._PATIENCE = 0.1
try:
    cj.critical_point(cj.models.ising, (0.4, 0.6), cj.Scheme(3, 2, 2))
except KeyboardInterrupt:
    print("interrupted", cj.flow(cj.models.ising(0), cj.Scheme(3, 2, 2)).energy)
"""
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal) as process:
        seen = b""
        while b"critical_point, flow 1" not in seen or b"compiling" not in seen:
            assert select.select([screen], [], [], 60)[0]
            seen += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
        while process.poll() is None or select.select([screen], [], [], 0)[0]:
            seen += os.read(screen, 1000) if select.select([screen], [], [], 0.1)[0] else b""
        assert process.stdout.read() == b"interrupted -1.0\n", seen.decode()
    os.close(screen)
    os.close(terminal)
    assert b"\n" not in seen and seen.endswith(b" \r")
