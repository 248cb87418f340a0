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
from .._kernel.sectors import Sectors
from .._kernel.sparse import SparseRows, norm_bound, pick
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


@functools.lru_cache(maxsize=64)
def plain_basis(count: int, padded: int, real: np.dtype) -> AdaptedBasis:
    """So many product states, as one sector."""
    states, inside = np.arange(padded, dtype=np.int32), np.arange(padded) < count
    same = SparseRows(np.tile(states, (_GROUP, 1)), np.eye(_GROUP, 1, dtype=real).repeat(padded, 1))
    sizes = (count * inside).astype(np.int32)
    return AdaptedBasis(same, same, 0 * states, np.sign(sizes), sizes)


def adapted_basis(cluster: Cluster, padded: int) -> AdaptedBasis:
    """In which its Hamiltonian is block diagonal. It is kept for others with its symmetries."""
    key = cluster.symmetries[:2], padded, cluster.bound.dtype
    return recent(key, functools.partial(_adapted_basis, cluster, padded))


def _adapted_basis(cluster: Cluster, padded: int) -> AdaptedBasis:
    count, found = cluster.space.d**cluster.space.sites, []
    for sector in sectors_of(cluster.symmetries._replace(raising=None), count // _GROUP + 1):
        members, signs, norms = cluster.embedding(sector)
        present = np.flatnonzero(norms)
        amplitudes = signs[..., present] / norms[present]
        found += [x for x in zip(members[..., present], amplitudes, strict=True) if len(present)]
    plain = plain_basis(count, padded, cluster.bound.dtype)
    into, out = (SparseRows(x.columns.copy(), x.values * (plain.sizes == 0)) for x in plain[:2])
    ranks, numbers, sizes = map(np.copy, plain[2:])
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
