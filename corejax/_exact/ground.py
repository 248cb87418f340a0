"""The ground states of large clusters: the lowest level of any sector.

A sector is left as soon as it is proved to have nothing below the best energy so far.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.lowest import Lowest, lowest_level
from .._lattices.patch import Patch
from .._operators.terms import Terms, halves
from .._runtime.jobs import spread
from .._runtime.memory import require_bytes
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.progress import doing
from .charges import Space
from .device_tables import (
    DeviceHops,
    DeviceTable,
    Outline,
    Representatives,
    added,
    capacity_for,
    device_hops,
    halves_of,
    members_of,
    multiplier,
    outline_of,
    padded,
    table_bytes,
    table_for,
    table_of,
)
from .hops import hops_of
from .operations import State
from .positivity import with_a_ground_state
from .sectors import Sector, largest_size, sectors_of
from .symmetries import locals_of, negative_gauge, symmetries_of

_CHANCE = 1e-6
"""About that of a random vector's having so little of a ground state that it is missed."""
_VECTORS = 16
_SMALLER = 8
"""Under ``jit``, sectors that many times smaller than the largest get a loop of their own."""


class Site(NamedTuple):
    cell: tuple[int, ...]
    """The sizes of the smaller sites that it is made of."""
    odd: State
    """As `Space.odd`."""


class _Cluster(NamedTuple):
    patch: Patch
    space: Space
    sectors: Sequence[Sector]
    hops: DeviceHops
    flips: np.ndarray | None
    """As from `negative_gauge`."""

    @property
    def states(self) -> int:
        return self.space.d**self.space.sites

    @property
    def half(self) -> int:
        return self.hops.half_states.shape[-1]


def ground_states(patches: Sequence[Patch], site: Site, wanted: bool, terms: Any) -> list[Lowest]:
    """From terms of order one. If ``wanted``, with states in the full basis."""
    clusters = [_cluster(patch, site, terms, known=True) for patch in patches]
    # All clusters get the largest shapes, so that they share their programs.
    every = [own.hops for own in clusters]
    clusters = [own._replace(hops=jax.tree.map(_grown, own.hops, *every)) for own in clusters]
    needed = max(_require_room(own, terms[0].dtype, wanted) for own in clusters[::-1])
    real = terms[0].real.dtype
    best = len(clusters) * [real.type(np.inf)]

    def solve(job: tuple[int, Sector]) -> Any:
        number, sector = job
        own = clusters[number]
        place = f"{own.sectors.index(sector) + 1}/{len(own.sectors)}"
        with doing(f"sector {place} of {own.patch.sites} sites", anywhere=True):
            table = table_for(own.space, sector, own.hops, capacity_for(largest_size(sector)), real)
            search = _start_of(own), best[number], np.bool_(wanted)
            found = jax.device_get(_lowest(table, own.hops, tuple(terms), *search))
        best[number] = min(best[number], found.energy)
        state = (jax.device_get(table.basis), found.state) if found.state.any() else None
        return number, sector, found._replace(state=state)

    # The first sector of each cluster sets the ceiling for its others.
    numbered = list(enumerate(clusters))[::-1]
    found = spread(solve, [(i, own.sectors[0]) for i, own in numbered], needed)
    found += spread(solve, [(i, s) for i, own in numbered for s in own.sectors[1:]], needed)
    results = []
    for number, own in enumerate(clusters):
        pairs = [(sector, level) for i, sector, level in found if i == number]
        sector, lowest = min(pairs, key=lambda pair: pair[1].energy)
        state: Any = np.zeros(own.states * wanted, terms[0].dtype)
        if lowest.state is not None:
            state = _embedded(own.states, outline_of(own.space, sector, own.half), *lowest.state)
        converged = all(level.converged for _, level in pairs) and np.isfinite(lowest.energy)
        results.append(Lowest(lowest.energy, np.bool_(converged), state))  # type: ignore[arg-type]
    return results


def traced_ground_state(
    patch: Patch, site: Site, generic: Sequence[np.ndarray], terms: Terms
) -> Lowest:
    """The same under ``jit``, in the sectors that the ``generic`` values of the terms have."""
    own, real = _cluster(patch, site, generic, known=False), terms[0].real.dtype
    _require_room(own, terms[0].dtype, True)
    cut = max(largest_size(sector) for sector in own.sectors) // _SMALLER
    cut = cut if cut > capacity_for(1) else 0
    best = Lowest(np.array(np.inf, real), np.True_, jnp.zeros(own.states, terms[0].dtype))  # type: ignore[arg-type]

    def solve(count: int, size: int, best: Lowest, outline: Outline) -> tuple[Lowest, None]:
        table = table_of(count, size, real, outline, own.hops)
        found = _lowest(table, own.hops, terms, _start_of(own), best.energy, np.True_)
        state = lax.cond(
            found.energy < best.energy,
            lambda: _embedded(own.states, outline, table.basis, found.state),
            lambda: best.state,
        )
        energy = jnp.minimum(best.energy, found.energy)
        return Lowest(energy, best.converged & found.converged, state), None

    for large in (True, False):
        if sectors := [sector for sector in own.sectors if (largest_size(sector) > cut) == large]:
            count, size, group = np.max(
                [(s.states, largest_size(s), len(s.group)) for s in sectors], axis=0
            )
            outlines = [outline_of(own.space, sector, own.half, group) for sector in sectors]
            stacked = jax.tree.map(lambda *parts: np.stack(parts), *outlines)
            best = lax.scan(functools.partial(solve, int(count), int(size)), best, stacked)[0]
    return best


def _cluster(patch: Patch, site: Site, terms: Sequence[np.ndarray], known: bool) -> _Cluster:
    """Unless the couplings are ``known``, nothing follows from their signs."""
    own = locals_of(patch, terms, tolerances(terms[0].dtype).symmetry)
    symmetries = symmetries_of(patch, [own], site.odd, site.cell)
    space, sectors = symmetries.space, list(sectors_of(symmetries))
    flips = negative_gauge(space, own) if known else None
    if flips is not None:
        sectors = with_a_ground_state(sectors, symmetries, own, flips)
    hops = hops_of(patch.sites, site.odd, [term.matrix for term in own], patch.placements)
    return _Cluster(patch, space, sectors, device_hops(hops, site.odd), flips)


def _grown(array: np.ndarray, *others: np.ndarray) -> np.ndarray:
    more = [
        (0, max(sizes) - sizes[0]) for sizes in zip(*map(np.shape, (array, *others)), strict=True)
    ]
    return np.pad(array, more) if more else array


def _require_room(own: _Cluster, dtype: np.dtype, wanted: bool) -> int:
    """The bytes that one sector may need."""
    sector = max(own.sectors, key=largest_size)
    capacity = capacity_for(largest_size(sector))
    needed = table_bytes(capacity * len(sector.group), capacity, own.hops)
    needed += (_VECTORS * capacity + 4 * wanted * own.states) * dtype.itemsize
    require_bytes(
        needed, own.states, f"A cluster of {own.patch.sites} sites", "Lower block or range."
    )
    return needed


class _Start(NamedTuple):
    positive: Any
    """Whether to start from the state that is uniform and positive with ``flips``, or at random."""
    flips: Any
    """(2, half)"""


def _start_of(own: _Cluster) -> _Start:
    positive = own.flips is not None
    flips = np.zeros((own.space.sites, own.space.d), int) if own.flips is None else own.flips
    return _Start(np.bool_(positive), padded(halves(flips), own.half))


@program(derivative=False, optimize=2)
def _lowest(
    table: DeviceTable, hops: DeviceHops, terms: Terms, search: _Start, ceiling: Any, wanted: Any
) -> Lowest:
    states, norms = table.basis
    signs = 1 - 2 * (added(search.flips, halves_of(states, hops.second_states)) & 1)
    start = jnp.where(search.positive, signs * norms, (norms > 0) * _noise(states, norms.dtype))
    apply, bound = multiplier(table, hops, terms)
    start, bound = start.astype(terms[0].dtype), jnp.maximum(bound, 1)

    def reach(vector: Array) -> Array:
        # For a ground state without negative amplitudes, this is a bound.
        ratios = jnp.abs(vector) * jnp.linalg.norm(norms) / jnp.where(norms > 0, norms, 1)
        return jnp.where(search.positive, 2 * ratios.max(), len(norms) ** 0.5 / _CHANCE)

    return lowest_level(apply, start, bound, ceiling, reach, wanted)


def _noise(states: Array, real: np.dtype) -> Array:
    """Uniform in [-1, 1). A hash compiles far faster than JAX's random numbers."""
    bits = states.astype(jnp.uint32) + np.uint32(0x9E3779B9)
    for factor in (0x7FEB352D, 0x846CA68B, 0x9E3779B1):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return bits.astype(real) / 2.0**31 - 1


@program(static=1, derivative=False)
def _embedded(states: int, outline: Outline, basis: Representatives, vector: Array) -> Array:
    members, amplitudes = members_of(outline, basis)
    return jnp.zeros(states, vector.dtype).at[members].add(amplitudes * vector)
