"""The remnant states of a large cluster and their derivatives, without its matrix."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime.batching import lazy_switch, only_if, select
from .._runtime.precision import tolerances
from .derivatives import Levels
from .eigensolver import Spectrum, level_numbers, solve_dense
from .lanczos import Reader, Ritz, in_each_sector, solve_sector
from .recursion import LOOKS, STEPS, Walk, advanced, combined, packed, ritz_pairs
from .remnants import Remnants
from .sectors import Sectors
from .sparse import SparseRows, densify, norm_bound
from .triangulation import triangulate

_RIVAL = 0.7
"""Of the smallest overlap that was taken for being the largest left."""


class Found(NamedTuple):
    """Of each remnant state. Beyond the rank of the kept states, all is zero."""

    triangulated: Array
    overlaps: Array
    energies: Array
    refused: Array
    """The largest overlap that was passed over in its sector."""
    converged: Array
    """1 or 0."""


class _Passes(NamedTuple):
    looks: Array
    """So far."""
    walk: Walk
    matrices: list[Array]
    """The α and the β of each stretch."""
    weights: Array
    """Of each block in the states."""
    states: Array
    found: Found
    ok: Array
    """Whether the Ritz pairs will do, so that the next pass sums the states."""
    is_over: Array


def search_remnants(
    sectors: Sectors, kept: Array, min_overlap: Any, capacities: tuple[int, ...]
) -> Remnants:
    """As `find_remnants`. The kept states must span a space that the sectors split too.

    It leaves the resolvent to the caller, who can make a `KrylovResolvent` from the energies.
    """
    width = 2 * norm_bound(sectors.rows)
    read = functools.partial(read_remnants, min_overlap, width)
    states, found, ok = in_each_sector(sectors, kept, 0.5, capacities, read)
    states, sound = polished(states, found)
    order, groups, _ = in_order_of_acceptance(found.energies, found.overlaps, min_overlap, width)
    return Remnants(
        levels=Levels(states[:, order], groups, None),
        energies=found.energies[order],
        triangulated=found.triangulated[:, order],
        overlaps=found.overlaps[order],
        refused=found.refused.max(),
        smooth=ok,
        converged=ok & sound & (found.overlaps.min() > 0),
    )


def remnants_in_sector(
    rows: SparseRows, kept: Array, min_overlap: Any, bound: Array, limit: int
) -> tuple[Array, Found, Array]:
    """The states, what else was found, and whether it has converged.

    The columns of ``kept`` are orthonormal or zero. No eigenvalue exceeds ``bound`` in size. The
    Krylov space has up to ``limit`` vectors, and 0 asks for the whole spectrum instead.
    """
    read = functools.partial(read_remnants, min_overlap, 2 * bound)
    if limit:
        _, states, found, ok = solve_sector(rows, kept, (kept.shape[1], limit), 0.5, bound, 0, read)
        states, sound = polished(states, found)
        return states, found, ok & sound
    return in_whole_spectrum(solve_dense(densify(rows)), kept, read)


def remnants_by_recursion(
    rows: SparseRows, kept: Array, bound: Array, limit: int
) -> tuple[Array, Found, Array]:
    """The same by the plain recursion, which is many times as fast where it converges.

    No block is stored. Once the Ritz pairs will do, a second pass sums the states.
    """
    m, started, table = kept.shape[1], kept.any(axis=0), packed(rows)
    looks = [count for count in LOOKS if count == LOOKS[0] or count * STEPS * m <= limit]
    first, floor = Walk(kept, 0 * kept, 0 * kept[:m]), bound * tolerances(kept.dtype).symmetry
    blank = jnp.zeros((looks[-1], STEPS, m, m), kept.dtype)

    def diagonalize(count: int, operand: tuple[list[Array], Array, Array]) -> list[Array]:
        """Padded, so that one reader serves all looks. The last array is the `Ritz.leak`."""
        matrices, started, ceiling = operand
        alphas, betas = (x[:count].reshape(-1, m, m) for x in matrices)
        energies, vectors = ritz_pairs(alphas, betas, started, ceiling)
        more, leak = (0, (looks[-1] - count) * STEPS * m), betas[-1] @ vectors[-m:]
        energies = jnp.pad(energies, more, constant_values=ceiling)
        return [energies, jnp.pad(vectors, more), jnp.pad(leak, [(0, 0), more])]

    def look(number: Array, matrices: list[Array]) -> tuple[Array, Found, Array]:
        solvers = [functools.partial(diagonalize, count) for count in looks]
        energies, vectors, leak = lazy_switch(number, solvers, (matrices, started, 2 * bound + 1))
        amplitudes = started * vectors[:m].conj().T
        ritz = Ritz(energies, amplitudes, leak, started.sum(dtype=jnp.int32), 0)
        mixing, found, ok = read_remnants(None, 2 * bound, ritz)
        return (vectors @ mixing).reshape(blank.shape), found, ok

    def go_on(s: _Passes) -> _Passes:
        def stretch(i: Array, carry: Any) -> Any:
            walk, alphas, betas, states = carry
            walk, own = advanced(table, floor, walk)
            states = lax.cond(s.ok, combined, lambda x, *_: x, states, own.blocks, s.weights[i])
            return walk, alphas.at[i].set(own.alphas), betas.at[i].set(own.betas), states

        # Round-off grows in the recursion, so both passes must run the very same code.
        ends = jnp.array([0, *looks], jnp.int32)
        begin, end = select(s.ok, (ends[0], ends[s.looks]), (ends[s.looks], ends[s.looks + 1]))
        walk, *matrices, states = lax.fori_loop(
            begin, end, stretch, (select(s.ok, first, s.walk), *s.matrices, s.states)
        )
        read = look(jnp.where(s.ok, -1, s.looks), matrices)
        weights, found, ok = select(s.ok, (s.weights, s.found, s.ok), read)
        is_over = s.ok | ~ok & (s.looks + 1 == len(looks))
        return _Passes(s.looks + 1, walk, matrices, weights, states, found, ok, is_over)

    zeros, no = jnp.zeros(m, bound.dtype), jnp.asarray(False)
    nothing = Found(blank[0, 0], zeros, zeros, zeros, zeros)
    start = _Passes(jnp.int32(0), first, [blank, blank], blank, 0 * kept, nothing, no, no)
    end = lax.while_loop(lambda s: ~s.is_over, go_on, start)
    states, sound = polished(end.states, end.found)
    return states, end.found, end.ok & sound


def in_whole_spectrum(spectrum: Spectrum, start: Array, read: Reader) -> tuple[Array, Any, Array]:
    rank = jnp.rint(jnp.vdot(start, start).real).astype(jnp.int32)
    ritz = Ritz(spectrum.energies, spectrum.project(start), jnp.zeros_like(start.T), rank, 0)
    mixing, rest, ok = read(ritz)
    return spectrum.expand(mixing), rest, ok


def in_order_of_acceptance(
    energies: Any, overlaps: Any, min_overlap: Any, width: Any
) -> tuple[Any, Any, Any]:
    """One walk over all sectors would have found them pass by pass, and by energy within a pass.

    Gives that order, and in it the level and the pass of each. It takes NumPy's arrays or JAX's.
    """
    xp = energies.__array_namespace__()
    by_energy = xp.argsort(energies)
    steps = xp.diff(energies[by_energy], prepend=energies[by_energy[:1]])
    levels = xp.cumsum(steps > tolerances(energies.dtype).degeneracy * width, dtype=np.int32)
    shares = xp.ones_like(overlaps) if min_overlap is None else min_overlap / overlaps[by_energy]
    passes = xp.maximum(xp.ceil(xp.log2(shares)), 0)
    by_pass = xp.argsort(passes, stable=True)
    return by_energy[by_pass], levels[by_pass], passes[by_pass]


def read_remnants(min_overlap: Any, width: Array, ritz: Ritz) -> tuple[Array, Found, Array]:
    """A `Reader` of the remnant states, in a spectrum of at most that ``width``."""
    tolerance = tolerances(width.dtype)
    level = level_numbers(ritz.energies, tolerance.degeneracy, width)
    found = triangulate(level, ritz.amplitudes, min_overlap, ritz.rank)
    errors = jnp.linalg.norm(ritz.leak @ found.mixing, axis=0)
    # An unconverged pair stands for several eigenstates, none with much more than its weight.
    if min_overlap is None:
        least = jnp.where(found.overlaps > 0, found.overlaps, 1).min()
        suspect = jnp.linalg.norm(ritz.amplitudes, axis=1) > _RIVAL * least
    else:
        suspect = found.refused[level] > min_overlap / 2
    doubts = jnp.where(suspect, jnp.linalg.norm(ritz.leak, axis=0), 0)
    converged = errors <= tolerance.degeneracy * width
    ok = converged.all() & (doubts.max() <= tolerance.resolution * width)
    energies = ritz.energies @ jnp.abs(found.mixing) ** 2
    used = (jnp.arange(len(energies)) < ritz.rank).astype(energies.dtype)
    rest = Found(
        found.triangulated, found.overlaps, energies, used * found.refused.max(), used * converged
    )
    mixing, rest = jax.tree.map(lambda x: jnp.roll(x, ritz.before, axis=-1), (found.mixing, rest))
    return mixing, rest, ok


def polished(states: Any, found: Found) -> tuple[Any, Any]:
    """Without a stored basis they are orthonormal to some digits, which this doubles; if enough."""
    excess = states.conj().T @ states - states.__array_namespace__().diag(found.overlaps > 0)
    sound = abs(excess).max() <= tolerances(states.dtype).resolution
    return states - states @ excess / 2, sound


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KrylovResolvent:
    """As `SpectralResolvent`, in a space grown from the right-hand sides.

    The result is NaN if that does not converge, or if a missed state at the same energy takes part.
    """

    operator: Sectors | Spectrum
    states: Array
    energies: Array
    groups: Array
    capacities: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """None at all for a spectrum, or for a small matrix in `one_sector`: it is diagonalized."""

    def __call__(self, y: Array) -> Array:
        return only_if(jnp.any(y != 0), lambda pair: pair[0]._solve(pair[1]), (self, y))

    def _solve(self, y: Array) -> Array:
        tolerance = tolerances(y.dtype)
        operator: Any = self.operator
        if isinstance(operator, Sectors) and not self.capacities:
            operator = solve_dense(densify(operator.rows))
        whole = isinstance(operator, Spectrum)
        width = 2 * (jnp.abs(operator.energies).max() if whole else norm_bound(operator.rows))

        def inside(x: Array) -> Array:
            together = self.groups[:, None] == self.groups
            return self.states @ jnp.where(together, self.states.conj().T @ x, 0)

        def read(ritz: Ritz) -> tuple[Array, Any, Array]:
            distance = ritz.energies[:, None] - self.energies
            resonant = jnp.abs(distance) <= tolerance.degeneracy * width
            x = jnp.where(resonant, 0, ritz.amplitudes / distance)
            errors = jnp.linalg.norm(ritz.leak @ x, axis=0)
            errors += jnp.linalg.norm(jnp.where(resonant, ritz.amplitudes, 0), axis=0) / 1e3
            allowed = tolerance.input + tolerance.degeneracy * width * jnp.linalg.norm(x, axis=0)
            return x, (), jnp.all(errors <= allowed)

        norms = jnp.linalg.norm(y, axis=0)
        outside = y - inside(y)
        # A column that is round-off beside the largest must not be blown up to a vector of its own.
        norms = jnp.maximum(norms, 1e-2 * norms.max())
        floor = 10 * tolerance.symmetry
        if isinstance(operator, Spectrum):
            x, _, ok = in_whole_spectrum(operator, outside / norms, read)
        else:
            x, _, ok = in_each_sector(operator, outside / norms, floor, self.capacities, read)
        x = x * norms
        return jnp.where(ok & jnp.isfinite(y).all(), x - inside(x) + inside(y), jnp.nan)
