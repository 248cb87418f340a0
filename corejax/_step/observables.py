"""An observable in a step: it is taken between the dressed states, and subtracted like H."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._kernel.derivatives import freeze
from .._operators.hamiltonian import Hamiltonian, waves_of
from .._operators.regrouping import regroup
from .._operators.terms import Terms, sparse_rows
from .._operators.waves import Wave, is_real
from .._runtime.checks import hermitian_part
from .._runtime.programs import program
from .blocks import Blocks
from .cluster_operators import expectation
from .equivalent_clusters import copy_phases, mapped, relabelled, stacked, turned_back
from .subtraction import connected_operator
from .tiling import Tiling


class Observable(NamedTuple):
    terms: Terms
    wave: Wave | None


def observables_of(h: Hamiltonian) -> dict[str, Observable]:
    waves = waves_of(h)
    return {name: Observable(terms, waves.get(name)) for name, terms in h.observables.items()}


class Dressing(NamedTuple):
    """What a step hands to the observables."""

    blocks: Blocks
    states: list[Array]
    """For each class of clusters, their `Contracted.dressed`."""
    parity: Array | None
    """Of the old sites."""
    regroup: Array


@program(static=1)
def renormalized(
    tiling: Tiling, observable: Observable, dressing: Dressing, active: Array
) -> tuple[Observable, Terms, Array]:
    """It per old cell; its connected terms per block; and whether a term fits in no cluster."""
    terms, wave = freeze(observable.terms, ~active), observable.wave
    blocks, parity = lax.stop_gradient((dressing.blocks, dressing.parity))
    wholes: dict[int, Array] = {}
    for cluster, states in zip(tiling.expansion.clusters, dressing.states, strict=True):

        def element(view: tuple[Any, ...], patch: Any = cluster.patch) -> Array:
            own, phases, dressed = view
            whole = expectation(sparse_rows(patch, own, parity, phases), dressed)
            return hermitian_part(whole) if is_real(wave) else whole

        phases = []
        for image, action in zip(cluster.images, cluster.actions, strict=True):
            firsts = [order.index(0) for _, order in action]
            cells = [point[:-1] for point in image.points]
            phases.append(copy_phases(cluster.patch, cells, firsts, wave, states))
        views = relabelled(cluster, blocks, terms), stacked(phases), states
        wholes |= turned_back(tiling, cluster, blocks, mapped(element, views))

    coarse = None if wave is None else wave.on_blocks(tiling.blocking.vectors)
    connected = connected_operator(tiling.expansion, wholes, blocks.parity, coarse)
    new = regroup(tiling.expansion.geometry, connected, blocks.parity, dressing.regroup, coarse)
    new = tuple(term / tiling.blocking.cells for term in new)
    return Observable(new, coarse), connected, drops_terms(tiling, terms)


def drops_terms(tiling: Tiling, terms: Terms) -> Array:
    expansion = tiling.expansion
    clusters = set(expansion.geometry.first(len(expansion.coarse)))
    too_long = [
        jnp.any(term != 0)
        for shape, term in zip(tiling.geometry.first(len(terms)), terms, strict=True)
        if not clusters.issuperset(tiling.blocking.touched(shape))
    ]
    return jnp.array(too_long, bool).any()
