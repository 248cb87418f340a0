"""One renormalization step of a Hamiltonian and its observables, on any lattice."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import cleaned
from .._lattices.blocking import Blocking, blocking_of
from .._lattices.cluster_shapes import Expansion, expansion_of, tile_order
from .._lattices.motions import Motion, action_of
from .._lattices.patch import Patch
from .._operators.hamiltonian import Hamiltonian, is_hermitian, most_terms
from .._operators.mirror import Mirror, find_mirror, inherited_mirror, plain_mirror
from .._operators.regrouping import regroup
from .._operators.symmetry import Symmetry, carried, invariant_part
from .._operators.terms import Terms, digits, matrix, sparse_rows
from .._operators.waves import Wave, Waves
from .._runtime.batching import select
from .._runtime.checks import hermitian_part
from .._runtime.diagnostics import Diagnostics
from .._runtime.status import Status, first_problem, flag
from .cluster_operators import Contracted
from .cluster_solver import Problem
from .cutoff import cutoff_status
from .equivalent_clusters import Blocks, copy_phases, solve_class
from .kept_options import DensityMatrix, Given, InSectors
from .kept_states import kept_states
from .subtraction import connected_terms
from .traced_scheme import Rules


class Step(NamedTuple):
    h: Hamiltonian
    waves: Waves
    status: Array
    whole: Array
    """(2,): the nearest values of keep that cut no level of the block."""
    smooth: Array
    """Whether the step has a derivative."""
    diagnostics: Diagnostics
    moved: Terms
    """What regrouping has taken from each connected term."""


def step(h: Hamiltonian, waves: Waves, rules: Rules, active: Array) -> Step:
    """Renormalize ``h``, whose entries are of order one. Unless ``active``, nothing is solved."""
    blocking, count = blocking_of(h._geometry.lattice, rules.block), most_terms(h)
    expansion = expansion_of(h._geometry, count, blocking, rules.range, rules.diameter)
    old = {
        motion: find_mirror(
            h.terms, action_of(h._geometry.first(count), motion), h._parity, rules.symmetry
        )
        for motion in list(expansion.motions)[1:]
    }
    block, reflection, _ = expansion.clusters[0]
    mirror = plain_mirror(h.terms[0], h._parity) if reflection is None else old[reflection]
    problem = Problem(sparse_rows(block, h.terms, h._parity), mirror, rules.symmetry)
    kept = kept_states(h, block, problem, rules, active)
    symmetries, parity, holds = _carried(h, block.sites, kept.states)
    new = {
        m: inherited_mirror(old[m], tile_order(blocking.tile, m), kept.states, parity) for m in old
    }
    shift = _charge_shift(h.symmetries, rules, h.terms[0])
    shifted = tuple(
        t + shift if i < len(h._geometry.lattice.basis) else t for i, t in enumerate(h.terms)
    )
    blocks = Blocks(
        dataclasses.replace(h, terms=shifted), waves, blocking, kept.states, parity, old, new
    )

    # Eigenstates of the block are their own remnants.
    eigenstates = not isinstance(rules.states, Given | DensityMatrix)
    found: dict[int, Contracted] = {}
    for cluster in expansion.clusters:
        found |= solve_class(blocks, cluster, rules, eigenstates and not found, active)
    parts = [found[number] for number in sorted(found)]

    new_waves = {name: wave.on_blocks(blocking.vectors) for name, wave in waves.items()}
    connected = _connected(expansion, [hermitian_part(p.hamiltonian) for p in parts], parity, None)
    connected = connected[0] - _charge_shift(symmetries, rules, connected[0]), *connected[1:]
    terms = regroup(expansion.geometry, connected, parity, rules.regroup)
    moved = tuple(before - after for before, after in zip(connected, terms, strict=True))
    observables = {}
    for name in h.observables:
        wholes, wave = [part.observables[name] for part in parts], new_waves.get(name)
        wholes = list(map(hermitian_part, wholes)) if is_hermitian(waves, name) else wholes
        own = _connected(expansion, wholes, parity, wave)
        observables[name] = regroup(expansion.geometry, own, parity, rules.regroup, wave)
    terms = cleaned(terms, _symmetric(terms, expansion, new, symmetries, holds, rules))

    quality = jax.tree.map(lambda *values: jnp.stack(values), *(part.quality for part in parts))
    weights = [jnp.abs(lax.stop_gradient(kept.states)) ** 2, parts[-1].vacuum[:, None]]
    status = first_problem(
        flag(_drops_terms(h, blocking, expansion), Status.TERMS_DROPPED),
        kept.status,
        flag(~holds, Status.BROKEN_SYMMETRY),
        quality.status.max(),
        flag(quality.accepted.min() < rules.min_overlap, Status.WEAK_OVERLAP),
        cutoff_status(h, weights),
    )
    sizes = jnp.stack([jnp.linalg.norm(t) / len(t) ** 0.5 for t in lax.stop_gradient(connected)])
    of_size = np.arange(1, rules.range + 1)[:, None] == [patch.sites for patch in expansion.coarse]
    sizes = jnp.where(of_size, sizes, 0).max(axis=1)
    return Step(
        Hamiltonian(terms, observables, symmetries, parity, expansion.geometry, _waves=h._waves),
        new_waves,
        status,
        kept.whole,
        quality.smooth.all() & (kept.status == 0),
        Diagnostics(quality.accepted.min(), quality.refused.max(), kept.spacing, sizes),
        moved,
    )


def _carried(
    h: Hamiltonian, sites: int, kept: Array
) -> tuple[dict[str, Symmetry], Array | None, Array]:
    """The symmetries and the fermion parity of the kept states, and whether they have them."""
    symmetries, parity, holds = {}, None, jnp.asarray(True)
    for name, symmetry in h.symmetries.items():
        symmetries[name], closed = carried(symmetry, sites, kept)
        holds &= closed
    if h._parity is not None:
        signs = h._parity[digits(len(h._parity), sites)].prod(axis=1)
        mean = signs @ jnp.abs(lax.stop_gradient(kept)) ** 2
        parity, holds = jnp.sign(mean), holds & (jnp.abs(mean).min() > 1 - 1e-4)
    return symmetries, parity, holds


def _charge_shift(symmetries: dict[str, Symmetry], rules: Rules, like: Array) -> Any:
    """A multiple of the charges that choose the kept states, to add to a site while it is solved.

    It changes no eigenstate, and parts the levels of other charges that would seem to interfere.
    """
    names = (
        [name for name, _ in rules.states.charges] if isinstance(rules.states, InSectors) else []
    )
    charges = [symmetries[name].matrix.real for name in names if not symmetries[name].order]
    return sum(
        lax.stop_gradient(q).astype(like.dtype) / math.exp(k) for k, q in enumerate(charges, 4)
    )


def _connected(
    expansion: Expansion, wholes: list[Array], parity: Array | None, wave: Wave | None
) -> Terms:
    def embed(patch: Patch, terms: Terms) -> Array:
        return matrix(
            patch, terms, parity, copy_phases(patch, patch.cells, len(terms) * [0], wave, terms[0])
        )

    return connected_terms(expansion.coarse, wholes, embed)


def _symmetric(
    terms: Terms,
    expansion: Expansion,
    mirrors: dict[Motion, Mirror],
    symmetries: dict[str, Symmetry],
    holds: Array,
    rules: Rules,
) -> Terms:
    """The mean of the terms over the symmetries that the step has kept."""
    total, count = terms, jnp.ones((), terms[0].real.dtype)
    for motion, mirror in mirrors.items():
        image = mirror.pulled(
            terms, action_of(expansion.geometry.first(len(terms)), expansion.motions[motion])
        )
        total = tuple(t + jnp.where(mirror.holds, i, 0) for t, i in zip(total, image, strict=True))
        count += mirror.holds
    terms = tuple(term / count for term in total)
    for symmetry in symmetries.values():
        # Without regrouping, the terms need not be their own images though their sum is.
        usable = holds & (rules.regroup | (not symmetry.reflects))
        terms = select(usable, invariant_part(symmetry, terms), terms)
    return terms


def _drops_terms(h: Hamiltonian, blocking: Blocking, expansion: Expansion) -> Array:
    clusters = set(expansion.geometry.first(len(expansion.coarse)))
    too_long = [
        jnp.any(term != 0)
        for terms in (h.terms, *h.observables.values())
        for shape, term in zip(h._geometry.first(len(terms)), terms, strict=True)
        if not clusters.issuperset(blocking.touched(shape))
    ]
    return jnp.array(too_long, bool).any()
