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
from .._lattices.cluster_shapes import Clusters
from .._lattices.point_group import action_of
from .._operators.hamiltonian import Hamiltonian, geometry_of, on_new_sites, parity_of
from .._operators.regrouping import regroup
from .._operators.symmetry import invariant_part
from .._operators.terms import Terms
from .._runtime.batching import select
from .._runtime.checks import hermitian_part
from .._runtime.diagnostics import Diagnostics
from .._runtime.memory import count_states
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import Status, first_problem, flag, is_traced
from .blocks import Blocks, blocks_of, charge_shift
from .cluster_operators import contracted, solved
from .cluster_solver import Solution
from .cutoff import cutoff_status
from .equivalent_clusters import View, stacked, turned_back, views_of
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
    """The block's states, as columns."""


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
        if scheme.contractor != "limit" or _is_exact(number, scheme):
            solutions.append(None)
            continue
        with doing(f"cluster {number + 1}/{len(views)} of {cluster.patch.sites} sites"):
            solutions.append(
                solved(cluster.patch, len(cluster.images[0].blocks), own, scheme, active)
            )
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


def _is_exact(number: int, scheme: TracedScheme) -> bool:
    """Eigenstates of the block are their own remnants."""
    return number == 0 and not isinstance(scheme.states, Given | DensityMatrix)


@program(static=1)
def _cut(
    tiling: Tiling, h: Hamiltonian, scheme: TracedScheme, active: Array
) -> tuple[Blocks, list[list[View]]]:
    h = freeze(h, ~active)
    blocks = blocks_of(tiling, h, scheme, active)
    shift, sites = (
        charge_shift(h.symmetries, scheme, h.terms[0]),
        len(tiling.geometry.lattice.basis),
    )
    terms = tuple(term + shift if i < sites else term for i, term in enumerate(h.terms))
    clusters = tiling.expansion.clusters
    return blocks, [views_of(tiling, cluster, blocks, terms, parity_of(h)) for cluster in clusters]


@program(static=1)
def _assembled(
    tiling: Tiling,
    h: Hamiltonian,
    blocks: Blocks,
    views: list[list[View]],
    solutions: list[Solution | None],
    scheme: TracedScheme,
    unit: Array,
    active: Array,
) -> tuple[Step, list[list[Array]]]:
    """The step, and the dressed states. Derivatives enter through the ``views`` alone."""
    h, blocks, scheme = lax.stop_gradient((h, blocks, scheme.in_units_of(unit)))
    expansion, kept, classes = tiling.expansion, blocks.kept, []
    wholes: dict[int, Array] = {}
    for number, (cluster, own) in enumerate(zip(expansion.clusters, views, strict=True)):
        shape, exact = (cluster.patch, len(cluster.images[0].blocks)), _is_exact(number, scheme)
        classes.append(contracted(*shape, own, solutions[number], scheme, exact, active))
        wholes |= turned_back(cluster, blocks, [hermitian_part(c.hamiltonian) for c in classes[-1]])

    connected = connected_operator(expansion, wholes, blocks.parity, None)
    connected = connected[0] - charge_shift(blocks.symmetries, scheme, connected[0]), *connected[1:]
    terms = regroup(expansion.geometry, connected, blocks.parity, scheme.regroup)
    moved = tuple(before - after for before, after in zip(connected, terms, strict=True))
    terms = cleaned(terms, _symmetric(lax.stop_gradient(terms), expansion, blocks, scheme))

    quality = lax.stop_gradient(stacked([c.quality for own in classes for c in own]))
    lowest = lax.stop_gradient(classes[-1][-1].dressed[:, :1])
    status = first_problem(
        flag(drops_terms(tiling, h.terms), Status.TERMS_DROPPED),
        kept.status,
        flag(~blocks.symmetric, Status.BROKEN_SYMMETRY),
        quality.status.max(),
        flag(quality.accepted.min() < scheme.min_overlap, Status.WEAK_OVERLAP),
        cutoff_status(h, [jnp.abs(kept.states) ** 2, jnp.abs(lowest) ** 2]),
    )
    sizes = jnp.stack([jnp.linalg.norm(t) / len(t) ** 0.5 for t in lax.stop_gradient(connected)])
    of_size = np.arange(1, scheme.range + 1)[:, None] == [patch.sites for patch in expansion.coarse]
    sizes = jnp.where(of_size, sizes, 0).max(axis=1)
    new = Step(
        on_new_sites(expansion.geometry, terms, blocks.symmetries, blocks.parity),
        status,
        kept.whole,
        quality.smooth.all() & (kept.status == 0),
        Diagnostics(quality.accepted.min(), quality.refused.max(), kept.spacing, sizes),
        moved,
        kept.states,
    )
    return new, [[c.dressed for c in own] for own in classes]


def _symmetric(terms: Terms, expansion: Clusters, blocks: Blocks, scheme: TracedScheme) -> Terms:
    """The mean of the terms over the symmetries that the step has kept."""
    total, count = terms, jnp.ones((), terms[0].real.dtype)
    for element, mirror in blocks.new.items():
        image = mirror.pulled(
            terms, action_of(expansion.geometry.first(len(terms)), expansion.point_group[element])
        )
        total = tuple(t + jnp.where(mirror.holds, i, 0) for t, i in zip(total, image, strict=True))
        count += mirror.holds
    terms = tuple(term / count for term in total)
    for symmetry in blocks.symmetries.values():
        # Without regrouping, the terms need not be their own images though their sum is.
        usable = blocks.symmetric & (scheme.regroup | (not symmetry.reflects))
        terms = select(usable, invariant_part(symmetry, terms), terms)
    return terms
