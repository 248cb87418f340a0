"""A Hamiltonian of fermion sites as products of the operators of single modes."""

import collections
from typing import Any

import numpy as np

from .._lattices.boxes import Periodic, Size
from .._operators.hamiltonian import Hamiltonian, known_parity, on_patch
from .._operators.terms import moved_states
from .._runtime.packages import package
from .._tensors.products import coefficients_of

NEGLIGIBLE = 1e-14
"""Relative to the largest entry of a term, this is round-off."""
_MATRICES = np.array([np.eye(2), np.eye(2, k=-1), np.eye(2, k=1), np.diag([0, 1])])
_FACTORS: list[tuple[bool, ...]] = [(), (True,), (False,), (True, False)]
"""1, c†, c and n: whether each of their factors creates."""

Factors = tuple[tuple[int, bool], ...]


def in_modes(
    h: Hamiltonian, size: Size, periodic: Periodic
) -> tuple[np.ndarray, dict[Factors, Any]]:
    """The modes of each site, and the coefficient of each product of their operators."""
    spins = {(1, -1): 1, (1, -1, -1, 1): 2}.get(tuple(known_parity(h).tolist()))
    if spins is None:
        raise ValueError(
            "Only sites with the states of sites.Fermion or sites.Electron, in that order, are "
            "made of modes. For others use to_tenpy, levels or Hamiltonian.sparse."
        )
    (patch, terms), found = (
        on_patch(h, size, periodic),
        collections.defaultdict[Factors, Any](float),
    )
    modes, odd = np.arange(patch.sites * spins).reshape(-1, spins), np.array([0, 1, 1, 0], bool)
    for term, where in zip(map(np.asarray, terms), patch.placements, strict=True):
        if not where or not term.any():
            continue
        # An electron's state 1 is up, which in the order of kron is the mode that comes second.
        order = moved_states(2, modes[: len(where[0]), ::-1].ravel().tolist())
        values = coefficients_of(term[order][:, order], _MATRICES, odd, np.array([1.0, -1.0]))
        for kinds in np.argwhere(np.abs(values) > NEGLIGIBLE * np.abs(term).max()).tolist():
            for copy in where:
                pairs = zip(modes[list(copy)].ravel().tolist(), kinds, strict=True)
                factors = tuple((mode, x) for mode, kind in pairs for x in _FACTORS[kind])
                found[factors] += values[tuple(kinds)].item()
    return modes, dict(found)


def modes_of(hilbert: Any) -> np.ndarray:
    """(sites, spins): NetKet's number for each of our modes. It orders them by spin first."""
    count, starts = hilbert.n_orbitals, [0]
    if hilbert.n_spin_subsectors == 2:
        up = package("netket").operator.fermion.number(hilbert, 0, sz=1).terms[0][0][0]
        starts = [up, count - up]
    return np.add.outer(np.arange(count), starts)
