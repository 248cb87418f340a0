"""A small cluster's ground state; and the derivatives of a large one's energy, from its state.

Those are taken in the full basis, so a change that breaks a symmetry is like any other.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._exact.operations import State
from .._kernel.derivatives import Levels, follow
from .._kernel.eigensolver import solve_dense
from .._kernel.krylov import KrylovResolvent
from .._kernel.remnants import Remnants, find_remnants
from .._kernel.sectors import one_sector
from .._kernel.sparse import SparseRows, multiply
from .._lattices.patch import Patch
from .._operators.terms import Terms, densities, front_orders, matrix, sparse_rows
from .._runtime.memory import require_bytes
from .._runtime.precision import full_precision, tolerances
from .._runtime.programs import program
from .._runtime.rules import with_rule

DENSE = 512
"""Up to this many states, a cluster is diagonalized whole."""
_WINDOW = 64
"""A reduced density matrix of so many states costs about as much as that of one bond."""
_BYTES_AN_ENTRY = 12
"""Beside its value, while the rows of the full basis are made."""


def parity_from(odd: State, terms: Terms) -> Array | None:
    return jnp.asarray(1 - 2 * np.array(odd), terms[0].real.dtype) if any(odd) else None


def generic_state(size: int, dtype: Any) -> Array:
    """Every level overlaps with a vector that has no structure."""
    vector = np.random.default_rng(0).normal(size=size)
    return jnp.asarray(vector / np.linalg.norm(vector), dtype)


def dense_ground(whole: Array) -> Remnants:
    start, faint = generic_state(len(whole), whole.dtype), tolerances(whole.dtype).resolution / 10
    return find_remnants(solve_dense(whole), start[:, None], faint)


@program(static=2)
def ground_energy(patch: Patch, odd: State, terms: Terms, energy: Array, state: Array) -> Array:
    """``energy``, as a differentiable function of the terms."""
    return _energy(patch, odd, terms, *lax.stop_gradient((energy, state)))


@with_rule(static=2)
def _energy(patch: Patch, odd: State, terms: Terms, energy: Array, state: Array) -> Array:
    return energy


@_energy.defjvp
@full_precision
def _energy_jvp(patch: Patch, odd: State, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Hellmann and Feynman. Only a second derivative reaches the rule of `follow`."""
    terms, energy, state = primals
    levels = Levels(state[:, None], jnp.zeros(1, jnp.int32), None)
    resolvent = _Resolvent(lax.stop_gradient(terms), levels, energy[None], patch, odd)
    apply = functools.partial(_apply, patch, odd)
    state = follow(apply, terms, levels._replace(resolvent=resolvent))[:, 0]
    parity, d = parity_from(odd, terms), len(terms[0])
    slope = sum(
        jnp.vdot(
            densities(state, front_orders(patch.sites, places), d**window.sites, parity).sum(
                axis=0
            ),
            matrix(window, tangents[0], parity),
        )
        for window, places in _windows(d, patch).items()
    )
    return _energy(patch, odd, *primals), jnp.asarray(jnp.real(slope), energy.dtype)


def _windows(d: int, patch: Patch) -> dict[Patch, list[tuple[int, ...]]]:
    """Small patches, each with its places, that hold every copy of a term once between them."""
    left = {(k, copy) for k, where in enumerate(patch.placements) for copy in where}
    most = math.log(_WINDOW + 1, d)
    windows: dict[Patch, list[tuple[int, ...]]] = {}
    while left:
        sites = set(min(left, key=lambda pair: (min(pair[1]), -len(pair[1]), pair))[1])
        for _, copy in sorted(left, key=lambda pair: (max(pair[1]), pair)):
            sites |= set(copy) if len(sites.union(copy)) <= most else set()
        place = tuple(sorted(sites))
        own = sorted(pair for pair in left if sites.issuperset(pair[1]))
        placements = tuple(
            tuple(tuple(map(place.index, copy)) for number, copy in own if number == k)
            for k in range(len(patch.placements))
        )
        windows.setdefault(Patch(len(place), placements, (), ()), []).append(place)
        left.difference_update(own)
    return windows


def _rows(patch: Patch, odd: State, terms: Terms) -> SparseRows:
    states = len(terms[0]) ** patch.sites
    entries = sum(len(term) * len(own) for term, own in zip(terms, patch.placements, strict=True))
    needed = states * entries * (terms[0].dtype.itemsize + _BYTES_AN_ENTRY)
    what = f"For a second derivative, a cluster of {patch.sites} sites"
    require_bytes(
        needed, states, what, "Take differences of first derivatives, or lower the range."
    )
    return sparse_rows(patch, terms, parity_from(odd, terms))


def _apply(patch: Patch, odd: State, terms: Terms, states: Array) -> Array:
    return multiply(*_rows(patch, odd, terms), states)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Resolvent:
    terms: Terms
    levels: Levels
    energies: Array
    patch: Patch = dataclasses.field(metadata={"static": True})
    odd: State = dataclasses.field(metadata={"static": True})

    def __call__(self, y: Array) -> Array:
        whole, (states, groups, _) = (
            one_sector(_rows(self.patch, self.odd, self.terms)),
            self.levels,
        )
        return KrylovResolvent(whole, states, self.energies, groups, (len(y),))(y)
