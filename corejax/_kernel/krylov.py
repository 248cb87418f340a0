"""The remnant states of a large cluster and their derivatives, without its matrix."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.batching import only_if
from .._runtime.precision import tolerances
from .derivatives import Levels
from .eigensolver import level_numbers
from .lanczos import Ritz, in_each_sector
from .remnants import Remnants
from .sectors import Sectors
from .sparse import norm_bound
from .triangulation import triangulate


def search_remnants(
    sectors: Sectors, kept: Array, min_overlap: Any, capacities: tuple[int, ...]
) -> Remnants:
    """As `find_remnants`. The kept states must span a space that the sectors split too."""
    m = kept.shape[1]
    tolerance = tolerances(kept.dtype)
    width = 2 * norm_bound(sectors.rows)

    def read(ritz: Ritz) -> tuple[Array, Any, Array]:
        level = level_numbers(ritz.energies, tolerance.degeneracy, width)
        found = triangulate(level, ritz.amplitudes, min_overlap, ritz.rank)
        errors = jnp.linalg.norm(ritz.leak @ found.mixing, axis=0)
        # An unconverged pair stands for several eigenstates, none with much more than its weight.
        suspect = found.refused[level] > min_overlap / 2
        doubts = jnp.where(suspect, jnp.linalg.norm(ritz.leak, axis=0), 0)
        ok = errors.max() <= tolerance.degeneracy * width
        ok &= doubts.max() <= tolerance.resolution * width
        energies = ritz.energies @ jnp.abs(found.mixing) ** 2
        refused = jnp.where(jnp.arange(m) < ritz.rank, found.refused.max(), 0)
        mixing, *rest = (
            jnp.roll(x, ritz.before, axis=-1)
            for x in (found.mixing, found.triangulated, found.overlaps, energies, refused)
        )
        return mixing, rest, ok

    states, (triangulated, overlaps, energies, refused), ok = in_each_sector(
        sectors, kept, 0.5, capacities, read
    )
    # One walk over all sectors would have found them pass by pass, and by energy within a pass.
    by_energy = jnp.argsort(energies)
    level = level_numbers(energies[by_energy], tolerance.degeneracy, width)
    passes = jnp.maximum(jnp.ceil(jnp.log2(min_overlap / overlaps[by_energy])), 0)
    by_pass = jnp.argsort(passes, stable=True)
    order, groups = by_energy[by_pass], level[by_pass]
    resolvent = KrylovResolvent(sectors, states[:, order], energies[order], groups, capacities)
    return Remnants(
        levels=Levels(resolvent.states, groups, resolvent),
        triangulated=triangulated[:, order],
        overlaps=overlaps[order],
        refused=refused.max(),
        smooth=ok,
        converged=ok & (overlaps.min() > 0),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KrylovResolvent:
    """As `SpectralResolvent`, in a space grown from the right-hand sides.

    The result is NaN if that does not converge, or if a missed state at the same energy takes part.
    """

    sectors: Sectors
    states: Array
    energies: Array
    groups: Array
    capacities: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def __call__(self, y: Array) -> Array:
        return only_if(jnp.any(y != 0), lambda pair: pair[0]._solve(pair[1]), (self, y))

    def _solve(self, y: Array) -> Array:
        tolerance = tolerances(y.dtype)
        width = 2 * norm_bound(self.sectors.rows)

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
        x, _, ok = in_each_sector(self.sectors, outside / norms, floor, self.capacities, read)
        x = x * norms
        return jnp.where(ok & jnp.isfinite(y).all(), x - inside(x) + inside(y), jnp.nan)
