"""The plain Lanczos recursion, on matrices with a chosen spectrum."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from corejax._exact.remnants import by_recursion
from corejax._kernel.krylov import remnants_by_recursion
from corejax._kernel.sparse import SparseRows
from reference import random_isometry

N = 300
traced = jax.jit(remnants_by_recursion, static_argnums=3)

pytestmark = pytest.mark.parametrize("where", ["host", "device", "jit"])


def solved(where, levels, kept, limit=1000):
    """The states are given, and returned, in the eigenbasis. Each level is mixed with another."""
    rng, pairs = np.random.default_rng(0), np.arange(N).reshape(2, -1).T
    basis = np.zeros((N, N), complex)
    for pair in pairs:
        basis[np.ix_(pair, pair)] = random_isometry(rng, 2, 2)
    columns = np.array([np.arange(N), (np.arange(N) + N // 2) % N], np.int32)
    rows = SparseRows(columns, ((basis * levels) @ basis.conj().T)[np.arange(N), columns])
    start, bound = basis @ np.linalg.qr(kept)[0], np.abs(levels).max()
    if where == "jit":
        # A column of zeros is an excitation that is not used.
        states, *rest = traced(rows, np.pad(start, ((0, 0), (0, 1))), bound, limit)
        found = (states[:, :-1], *rest) if rest[1] else None
    else:
        found = by_recursion(lambda: rows, start, None, bound, limit, where == "host")
    return found and (basis.conj().T @ found[0][:N], found[1].energies[: kept.shape[1]])


def near(states, noise, seed=1):
    return np.eye(N)[:, states] + noise * np.random.default_rng(seed).normal(size=(N, len(states)))


def test_a_double_level_and_a_high_one_are_found_long_after_the_lowest_has_come_twice(where):
    levels = np.concatenate([[-9, -2, -2, 0.6], np.linspace(-1, 0, 148), np.linspace(1.2, 2, 148)])
    # While a further copy of a level is within about 1e-10 of it, the work is left to the robust
    # solver. That befalls up to a third of the starts, and round-off decides which.
    found = [x for seed in range(30) if (x := solved(where, levels, near(range(4), 0.02, seed)))]
    assert len(found) >= 10
    for states, energies in found:
        assert_allclose(np.sort(energies), levels[:4], atol=1e-12)
        assert_allclose(levels[:, None] * states, states * energies, atol=1e-10)
        assert_allclose(states.conj().T @ states, np.eye(4), atol=1e-13)


@pytest.mark.parametrize("noise", [0, 1e-14, 1e-11, 1e-8, 1e-4])
def test_a_kept_state_that_is_all_but_an_eigenstate_beside_one_that_is_not(noise, where):
    levels = np.append([-2, -1], np.linspace(0, 2, N - 2))
    found = solved(where, levels, np.hstack([near([0], noise), near([1], 0.02)]))
    # A new direction just above round-off is not orthogonal enough, and may be left to another.
    if found is None and 0 < noise < 1e-6:
        return
    states, energies = found
    assert_allclose(np.sort(energies), levels[:2], atol=1e-12)
    assert_allclose(states[2:], 0, atol=1e-10)


def test_it_gives_up_within_a_continuum_and_without_room(where):
    levels = np.linspace(-1, 1, N)
    assert solved(where, levels, near([N // 2], 0.02)) is None
    # Under jit the first look is always taken, whatever the limit.
    if where != "jit":
        assert solved(where, levels, near([0], 0), limit=12) is None
