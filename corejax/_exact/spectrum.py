"""The whole spectrum of a small cluster, on the device. Its sectors are data, like its bonds.

So all clusters that are padded to one size share a program, whatever their symmetries are.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.eigensolver import Spectrum, solve_in_sectors
from .._kernel.sectors import Involution, Sectors, components
from .._kernel.sectors import sectors_of as sectors_of_matrix
from .._kernel.sparse import SparseRows, multiply, norm_bound, pick
from .._runtime.precision import tolerances
from .._runtime.recent import recent
from .cluster import Cluster
from .sectors import sectors_of

_GROUP = 8
"""The most elements that are used of a group, and the most sectors of one charge."""
_CAPACITIES = 288, 176, 128, 88, 64, 44, 32, 16
"""The sizes at which sectors are diagonalized. A mirror leaves one a little over half."""


class AdaptedBasis(NamedTuple):
    """The states of all sectors, the largest sector first, and then the padding."""

    into: SparseRows
    """From the product states. The first entry of each row is that of its representative."""
    out: SparseRows
    """And back. The k-th entry of a row leads to the k-th sector of that state's charge."""
    ranks: Any
    """(N,): that k for each state's sector."""
    numbers: Any
    sizes: Any
    """(N,) both, as in `Sectors`. The padding has 0 for each."""


def plain_basis(count: Any, padded: int, real: np.dtype) -> AdaptedBasis:
    """So many product states, as one sector. The ``count`` may be traced."""
    states = np.arange(padded, dtype=np.int32)
    same = SparseRows(np.tile(states, (_GROUP, 1)), np.eye(_GROUP, 1, dtype=real).repeat(padded, 1))
    inside = (count > states).astype(np.int32)
    return AdaptedBasis(same, same, 0 * states, inside, (count * inside).astype(np.int32))


def adapted_basis(cluster: Cluster, padded: int) -> AdaptedBasis:
    """In which its Hamiltonian is block diagonal. It is kept for others with its symmetries."""
    key = cluster.space, cluster.symmetries.operations, padded, cluster.bound.dtype
    return recent(key, functools.partial(_adapted_basis, cluster, padded))


def _adapted_basis(cluster: Cluster, padded: int) -> AdaptedBasis:
    count, found = cluster.space.d**cluster.space.sites, []
    for sector in sectors_of(cluster.symmetries._replace(raising=None), count // _GROUP + 1):
        members, signs, norms = cluster.embedding(sector)
        present = np.flatnonzero(norms)
        amplitudes = signs[..., present] / norms[present]
        found += [x for x in zip(members[..., present], amplitudes, strict=True) if len(present)]
    plain = plain_basis(count, padded, cluster.bound.dtype)
    into, out = (
        SparseRows(x.columns.copy(), x.values * (plain.sizes == 0)) for x in (plain.into, plain.out)
    )
    ranks, numbers, sizes = map(np.copy, (plain.ranks, plain.numbers, plain.sizes))
    first, taken = 0, np.zeros(padded, np.int32)
    for number, (members, amplitudes) in enumerate(sorted(found, key=lambda x: -x[0].shape[1]), 1):
        (group, size), rank = members.shape, taken[members].max()
        if max(group, rank + 1) > _GROUP:
            return plain
        own = slice(first, first := first + size)
        # An element that fixes a member lists it again.
        repeats = np.sum(members == members[0], axis=0)
        into.columns[:group, own], into.values[:group, own] = members, amplitudes / repeats
        out.columns[rank, members], out.values[rank, members] = np.r_[own], amplitudes
        taken[cluster.states_with_charge_of(members[0, 0])] = rank + 1
        ranks[own], numbers[own], sizes[own] = rank, number, size
    return AdaptedBasis(into, out, ranks, numbers, sizes)


def basis_at_run_time(rows: SparseRows, count: Array, mirror: Involution) -> AdaptedBasis:
    """For unknown couplings: by every charge, and by the ``mirror`` if it commutes with the rows.

    Only the first ``count`` product states are no padding.
    """
    states = jnp.arange(len(mirror.images), dtype=jnp.int32)
    probe: Any = np.random.default_rng(0).normal(size=(len(states), 1)).astype(mirror.signs.dtype)

    def reflected(x: Any) -> Array:
        return mirror.signs[:, None] * pick(x, mirror.images)

    commutator = multiply(*rows, reflected(probe)) - reflected(multiply(*rows, probe))
    holds = (jnp.abs(commutator).max() <= tolerances(probe.dtype).symmetry) & (states < count)
    mirror = Involution(jnp.where(holds, mirror.images, states), jnp.where(holds, mirror.signs, 1))
    # Each state of the padding is a sector of its own, and those come last.
    labels = jnp.where(states < count, components(rows, mirror.images), states)
    _, into, out, numbers, sizes = sectors_of_matrix(rows, labels, mirror)
    is_odd, later = (
        numbers % 2,
        (mirror.images < states) | (mirror.images == states) & (mirror.signs < 0),
    )
    out = SparseRows(*(jnp.where(later, x[::-1], x) for x in out))
    return AdaptedBasis(into, out, is_odd, *(x * (states < count) for x in (1 + numbers, sizes)))


def whole_spectrum(rows_at: Callable[[Array], SparseRows], basis: AdaptedBasis) -> Spectrum:
    """``rows_at`` gives the Hamiltonian's rows for product states. The padding lies on top."""
    into, out, ranks, numbers, sizes = basis
    n, (columns, values) = len(sizes), rows_at(into.columns[0])
    # <a|H|b> = <r|H|b> / <r|a> for the representative r of a, because H|b> lies in the sector.
    amplitudes = pick(out.values.ravel(), n * ranks + into.columns[0])
    index = n * ranks + columns
    values *= pick(out.values.ravel(), index) * ((sizes > 0) / amplitudes)
    rows = SparseRows(pick(out.columns.ravel(), index), values)
    ceiling = (sizes == 0) * (1 + norm_bound(rows)).astype(values.dtype)
    diagonal = SparseRows(np.arange(n, dtype=np.int32)[None], ceiling[None])
    rows = SparseRows(*map(jnp.concatenate, zip(rows, diagonal, strict=True)))
    capacities = [n, *(size for size in _CAPACITIES if n // 12 <= size < n)]
    return solve_in_sectors(Sectors(rows, into, out, numbers, sizes), capacities)
