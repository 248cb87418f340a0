"""One renormalization step of a Hamiltonian and its observables, on any lattice.

It is a few programs in a row: choose the kept states, solve each cluster, assemble the new
Hamiltonian, and carry each observable over.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import cleaned, freeze
from .._lattices.cluster_shapes import Cluster, Clusters
from .._lattices.point_group import action_of
from .._operators.hamiltonian import Hamiltonian, geometry_of, on_new_sites, parity_of
from .._operators.mirror import pulled_each
from .._operators.regrouping import regroup
from .._operators.symmetry import invariant_part
from .._operators.terms import Terms, on_single_sites, root_mean_square
from .._runtime.batching import select
from .._runtime.diagnostics import Diagnostics
from .._runtime.memory import count_states
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import Status, first_problem, flag, is_traced
from .blocks import Blocks, blocks_of, charge_shift
from .cluster_operators import contracted, solved
from .cluster_solver import Solution
from .cutoff import cutoff_status
from .equivalent_clusters import View, turned_back, views_of
from .kept_options import DensityMatrix, Given
from .observables import Dressing, Observable, drops_terms, renormalized
from .subtraction import connected_operator
from .tiling import Tiling
from .traced_scheme import TracedScheme

_SMALL = 1024


class Step(NamedTuple):
    h: Hamiltonian
    status: Array
    whole: Array
    """(2,): the nearest values of keep that cut no level of the block."""
    smooth: Array
    """Whether the step has a derivative."""
    diagnostics: Diagnostics
    moved: Terms
    """What regrouping has taken from each connected term."""
    kept: Array
    """(blocks, states, keep): those of each block of a tile."""
    couplings: Array
    """As `Origin.couplings`."""


def step(
    h: Hamiltonian,
    observables: dict[str, Observable],
    scheme: TracedScheme,
    unit: Array,
    active: Array,
) -> tuple[Step, dict[str, Observable], dict[str, Terms]]:
    """Renormalize ``unit * h``, in that unit. Unless ``active``, nothing is solved.

    The entries of ``h`` are of order one, and it has no observables of its own. Those that are
    given come back regrouped, and as connected terms.
    """
    tiling = tiling_of(h, observables, scheme)
    blocks, views = _cut(tiling, h, scheme, active)
    solutions: list[Solution | None] = []
    for number, (cluster, own) in enumerate(zip(tiling.expansion.clusters, views, strict=True)):
        if scheme.contractor != "limit" or _is_exact(cluster, scheme):
            solutions.append(None)
            continue
        with doing(f"cluster {number + 1}/{len(views)} of {cluster.patch.sites} sites"):
            solutions.append(solved(cluster.patch, own, scheme, active))
            if not is_small(h, cluster.patch.sites):
                jax.block_until_ready([x for x in jax.tree.leaves(solutions) if not is_traced(x)])
    new, dressed = _assembled(tiling, h, blocks, views, solutions, scheme, unit, active)

    dressing, carried, connected = Dressing(blocks, dressed, parity_of(h), scheme.regroup), {}, {}
    for name, observable in observables.items():
        carried[name], connected[name], dropped = renormalized(tiling, observable, dressing, active)
        new = new._replace(status=select(dropped, np.int32(Status.TERMS_DROPPED), new.status))
    return new, carried, connected


def tiling_of(h: Hamiltonian, observables: dict[str, Observable], scheme: TracedScheme) -> Tiling:
    count = shapes_in_use(h, observables)
    return Tiling(geometry_of(h), count, scheme.block, scheme.range, scheme.diameter)


def shapes_in_use(h: Hamiltonian, observables: dict[str, Observable]) -> int:
    return max([len(h.terms), *(len(own.terms) for own in observables.values())])


def is_small(h: Hamiltonian, sites: int) -> bool:
    """Such a cluster takes milliseconds: more BLAS threads slow it, and Python need not wait."""
    return count_states(len(h.terms[0]), sites) <= _SMALL


def _is_exact(cluster: Cluster, scheme: TracedScheme) -> bool:
    """Eigenstates of the block are their own remnants."""
    return cluster.size == 1 and not isinstance(scheme.states, Given | DensityMatrix)


@program(static=1)
def _cut(
    tiling: Tiling, h: Hamiltonian, scheme: TracedScheme, active: Array
) -> tuple[Blocks, list[View]]:
    h = freeze(h, ~active)
    blocks = blocks_of(tiling, h, scheme, active)
    shift = charge_shift(h.symmetries, scheme, h.terms[0])
    terms = on_single_sites(shift, h.terms, len(tiling.geometry.lattice.basis))
    clusters = tiling.expansion.clusters
    return blocks, [views_of(tiling, own, blocks, terms, scheme.symmetry) for own in clusters]


@program(static=1)
def _assembled(
    tiling: Tiling,
    h: Hamiltonian,
    blocks: Blocks,
    views: list[View],
    solutions: list[Solution | None],
    scheme: TracedScheme,
    unit: Array,
    active: Array,
) -> tuple[Step, list[Array]]:
    """The step, and the dressed states. Derivatives enter through the ``views`` alone."""
    h, blocks, scheme = lax.stop_gradient((h, blocks, scheme.in_units_of(unit)))
    expansion, kept, classes = tiling.expansion, blocks.kept, []
    wholes: dict[int, Array] = {}
    for cluster, own, solution in zip(expansion.clusters, views, solutions, strict=True):
        exact = _is_exact(cluster, scheme)
        classes.append(contracted(cluster.patch, own, solution, scheme, exact, active))
        wholes |= turned_back(tiling, cluster, blocks, classes[-1].hamiltonian)

    connected = connected_operator(expansion, wholes, blocks.parity, None)
    shift = charge_shift(blocks.symmetries, scheme, connected[0])
    connected = on_single_sites(-shift, connected, tiling.blocking.count)
    terms = regroup(expansion.geometry, connected, blocks.parity, scheme.regroup)
    moved = tuple(before - after for before, after in zip(connected, terms, strict=True))
    terms = cleaned(terms, _symmetric(lax.stop_gradient(terms), expansion, blocks, scheme))

    qualities = lax.stop_gradient([own.quality for own in classes])
    quality = jax.tree.map(lambda *parts: jnp.concatenate(parts), *qualities)
    lowest = lax.stop_gradient(classes[-1].dressed[-1, :, :, :1].sum(axis=1))
    status = first_problem(
        flag(drops_terms(tiling, h.terms), Status.TERMS_DROPPED),
        kept.status,
        flag(~blocks.symmetric, Status.BROKEN_SYMMETRY),
        quality.status.max(),
        flag(quality.accepted.min() < scheme.min_overlap, Status.WEAK_OVERLAP),
        cutoff_status(h, [*jnp.abs(kept.states) ** 2, jnp.abs(lowest) ** 2]),
    )
    sizes = jnp.stack([root_mean_square(term) for term in lax.stop_gradient(connected)])
    of_size = np.arange(1, scheme.range + 1)[:, None] == [patch.sites for patch in expansion.coarse]
    sizes = jnp.where(of_size, sizes, 0)
    couplings = sizes[1 : expansion.coarse[-1].sites].sum(axis=1) / tiling.blocking.count
    new = Step(
        on_new_sites(expansion.geometry, terms, blocks.symmetries, blocks.parity),
        status,
        kept.whole,
        quality.smooth.all() & (kept.status == 0),
        Diagnostics(quality.accepted.min(), quality.refused.max(), kept.spacing, sizes.max(axis=1)),
        moved,
        kept.states,
        couplings,
    )
    return new, [own.dressed for own in classes]


def _symmetric(terms: Terms, expansion: Clusters, blocks: Blocks, scheme: TracedScheme) -> Terms:
    """The mean of the terms over the symmetries that the step has kept."""
    shapes, (signs, holds, parity) = expansion.geometry.first(len(terms)), blocks.new
    actions = [action_of(shapes, element) for element in expansion.point_group.values()]
    # The identity counts even if no symmetry is wanted.
    holds = holds.at[0].set(True)
    terms = tuple(
        term
        for images in pulled_each(terms, actions, signs.at[0].set(1), parity)
        for term in jnp.mean(images, axis=0, where=holds[:, None, None, None])
    )
    for symmetry in blocks.symmetries.values():
        # Without regrouping, the terms need not be their own images though their sum is.
        usable = blocks.symmetric & (scheme.regroup | (not symmetry.reflects))
        terms = select(usable, invariant_part(symmetry, terms), terms)
    return terms
