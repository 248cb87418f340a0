"""A basis within each level of the kept states that does not depend on the eigensolver."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import eigenbasis
from .._kernel.eigensolver import solve_dense
from .._lattices.patch import Patch
from .._operators.symmetry import raised
from .._operators.terms import digits, moved_states
from .._runtime.precision import tolerances


def in_gauge(d: int, block: Patch, states: Array, groups: Array, raising: Array | None) -> Array:
    """Within a group, eigenstates of a fixed operator that has the lattice's symmetries.

    Each state gets a positive overlap with a fixed vector of positive entries. With a spin, that
    holds for the first state of each multiplet, and lowering gives the others.
    """
    real = states.real.dtype
    sorter = _sorting_diagonal(d, block).astype(real)[:, None] * states
    sorter += 0.01 * states[moved_states(d, block.mirror)]
    sorter = jnp.where(groups[:, None] == groups, states.conj().T @ sorter, 0)
    sorter += jnp.diag(2 * groups).astype(real)
    plain = _positive(states @ eigenbasis(sorter, tolerances(real).degeneracy))
    if raising is None:
        return plain
    # The states follow the couplings without turning into each other, so this is constant.
    fixed = lax.stop_gradient(states)
    image = raised(raising, block.sites, fixed)
    up = fixed.conj().T @ image
    whole = jnp.abs(image - fixed @ up).max() <= tolerances(real).resolution
    return jnp.where(whole, _in_multiplets(states, up, sorter), plain)


def _in_multiplets(states: Array, up: Array, sorter: Array) -> Array:
    count, down = len(up), up.conj().T
    # The eigenvalues of S- S+ are 0 for the first state of a multiplet, and else at least 1.
    squares, vectors, _ = solve_dense(down @ up)
    first = squares < 0.5
    highest = (vectors.T * first) @ vectors.conj()
    lowering = (vectors.T * (~first / jnp.sqrt(jnp.maximum(squares, 0.5)))) @ vectors.conj() @ down
    last = (
        2
        * (2 + jnp.abs(lax.stop_gradient(sorter)).max())
        * (jnp.eye(count, dtype=up.dtype) - highest)
    )
    tops = eigenbasis(highest @ sorter @ highest + last, tolerances(up.dtype).degeneracy)
    tops = states.conj().T @ _positive(states @ tops)

    sizes = 1 + jnp.sum(tops.conj() * ((up @ down - down @ up) @ tops), axis=0).real
    sizes = jnp.maximum(jnp.round(lax.stop_gradient(sizes)), 1).astype(int)
    owner = jnp.sum(jnp.cumsum(sizes) <= np.arange(count)[:, None], axis=1)
    depth = np.arange(count) - (jnp.cumsum(sizes) - sizes)[owner]
    ladders = lax.scan(lambda own, _: (lowering @ own, own), tops, length=count)[1]
    return states @ ladders[depth, :, owner].T


def _positive(states: Array) -> Array:
    overlap = (1 / np.sqrt(np.arange(len(states)) + np.e)).astype(states.real.dtype) @ states
    overlap = jnp.where(overlap == 0, 1, overlap)
    return states * overlap.conj() / jnp.abs(overlap)


def _sorting_diagonal(d: int, block: Patch) -> np.ndarray:
    """Values in [0, 1] that rise with the sites' states, and tie only for mirror images.

    The function is concave, which puts an even cat state before its odd partner.
    """
    depth = np.minimum(np.arange(block.sites), block.mirror)
    value = digits(d, block.sites) ** 1.1 @ (1 + np.log1p(depth) / 10)
    return np.sqrt(value / max(value.max(), 1))
