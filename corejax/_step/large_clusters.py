"""The remnant states of a large cluster whose entries are known, as a step takes them."""

from typing import Any

import jax
import numpy as np

from .._exact.charges import Space, odd_states
from .._exact.cluster import Cluster
from .._exact.reached import Reached, reached_states, runs_of
from .._exact.symmetries import Symmetries, locals_of, projector_on, symmetries_of
from .._kernel.derivatives import Levels
from .._kernel.remnants import Remnants
from .._lattices.patch import Patch
from .._runtime.compiling import is_rehearsing
from .._runtime.precision import tolerances
from .equivalent_clusters import View, member


def remnants_in_sectors(
    patch: Patch, solver: str, views: View, symmetric: Any, min_overlap: Any, active: Any
) -> Remnants:
    """As `search_remnants` for each view, from NumPy arrays."""

    def solve(view: Any) -> Remnants:
        finite = all(np.isfinite(x).all() for x in (*view.terms, view.kept))
        if view.alike or not active or not finite or is_rehearsing():
            return _nothing(view.kept)
        d = len(view.terms[0])
        terms = locals_of(patch, view.terms, tolerances(view.kept.dtype).symmetry)
        odd = odd_states(d, view.mirror.parity)
        symmetries = Symmetries(Space(patch.sites, odd))
        if symmetric:
            # The sectors must split the kept states too.
            blocks = np.arange(patch.sites).reshape(len(view.kept), -1).tolist()
            spans = [
                projector_on(x, (tuple(own),)) for x, own in zip(view.kept, blocks, strict=True)
            ]
            symmetries = symmetries_of(patch, [terms, spans], odd, (d,))
        kept, cluster = view.products, Cluster(terms, symmetries)
        found = reached_states(cluster, kept.T, min_overlap, solver == "krylov")
        if found is None:
            return _nothing(view.kept)
        return _triangulated(kept, found, *runs_of(found, min_overlap, cluster.bound))

    found = [solve(member(views, i)) for i in range(len(views.kept))]
    return jax.tree.map(lambda *parts: np.stack(parts), *found)


def _nothing(kept: np.ndarray) -> Remnants:
    """Zeros, which have not converged."""
    (n, m), real = (size ** len(kept) for size in kept.shape[1:]), kept.real.dtype
    return Remnants(
        Levels(np.zeros((n, m), kept.dtype), np.zeros(m, np.int32), None),
        energies=np.zeros(m, real),
        triangulated=np.zeros((m, m), kept.dtype),
        overlaps=np.zeros(m, real),
        refused=real.type(0),
        smooth=np.False_,
        converged=np.False_,
    )


def _triangulated(
    kept: np.ndarray, states: Reached, runs: list[np.ndarray], levels: np.ndarray
) -> Remnants:
    """Gram and Schmidt in the order of acceptance, and an SVD within each run."""
    order = np.concatenate(runs)
    triangulated, triangle = np.linalg.qr(states.overlaps_with(kept.T)[:, order])
    mixing, overlaps = np.zeros_like(triangle), np.zeros_like(states.overlaps)
    for run, end in zip(runs, np.cumsum(list(map(len, runs))), strict=True):
        own = slice(end - len(run), end)
        left, overlaps[own], right = np.linalg.svd(triangle[own, own])
        triangulated[:, own], mixing[run, own] = triangulated[:, own] @ left, right.conj().T
    vectors = states.embed(range(len(order)), np.zeros(kept.shape[::-1], mixing.dtype))
    return Remnants(
        Levels(vectors.T @ mixing, levels, None),
        energies=states.energies[order],
        triangulated=triangulated,
        overlaps=overlaps,
        refused=states.refused.max(),
        smooth=states.complete.all(),
        converged=states.complete.all(),
    )
