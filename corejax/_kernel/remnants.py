"""The remnant states of a cluster, from its whole spectrum, and the states that they dress."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._runtime.precision import tolerances
from .derivatives import Apply, Levels, SpectralResolvent, follow, orient
from .eigensolver import Spectrum, level_numbers
from .triangulation import triangulate


class Remnants(NamedTuple):
    """What any solver finds: m remnant states, in the order in which they were accepted."""

    levels: Levels
    energies: Any
    """(m,)"""
    triangulated: Any
    """(m, m): column i is the kept state that contracts onto remnant state i."""
    overlaps: Any
    """(m,)"""
    refused: Any
    """The largest overlap that was passed over."""
    smooth: Any
    """False if a remnant state is degenerate with a missed one: a change could mix them."""
    converged: Any


class Dressed(NamedTuple):
    states: Array
    """(N, m): what each kept state becomes. An operator O turns into states† O states."""
    remnant: Array
    triangulated: Array


def find_remnants(spectrum: Spectrum, kept: Array, min_overlap: Any) -> Remnants:
    level = level_numbers(spectrum.energies, tolerances(kept.dtype).degeneracy)
    found = triangulate(level, spectrum.project(kept), min_overlap)
    members = level[:, None] == found.levels
    energies = jnp.where(members, spectrum.energies[:, None], jnp.inf).min(axis=0)
    run = jnp.cumsum(jnp.diff(found.levels, prepend=found.levels[:1]) != 0)
    resolvent = SpectralResolvent(spectrum, members, energies)
    return Remnants(
        levels=Levels(spectrum.expand(found.mixing), found.levels, resolvent),
        energies=energies,
        triangulated=found.triangulated,
        overlaps=found.overlaps,
        refused=found.refused.max(),
        smooth=jnp.all((run[:, None] == run).sum(axis=0) == members.sum(axis=0)),
        converged=jnp.asarray(True),
    )


def dress(apply: Apply, h: Any, kept: Array, found: Remnants) -> Dressed:
    """Make the remnants a differentiable function of ``h`` and ``kept``."""
    remnant = follow(apply, h, found.levels)
    triangulated = orient(kept.conj().T @ remnant, found.triangulated, found.levels.groups)
    return Dressed(remnant @ triangulated.conj().T, remnant, triangulated)
