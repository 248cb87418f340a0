"""The states of a block: its vacuum, its bands and the rest, with their charges."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._operators.charges import uniform_charges
from .blocks import Colour

Colours = dict[int, list[Colour]]
Order = tuple[tuple[int, ...], ...]
"""For each kind of block, its states with the vacuum first."""


class Basis(NamedTuple):
    """For each kind of block, the states that make its Hamiltonian as diagonal as is known."""

    states: np.ndarray
    """(kinds, D, D), as columns."""
    classes: np.ndarray
    """(kinds, D), rising. The couplings decide how the states of one class mix."""
    odd: np.ndarray
    """(kinds, D): whether each has an odd number of fermions."""

    @property
    def is_fixed(self) -> bool:
        return bool(np.diff(self.classes).all())


def sample_of(parts: np.ndarray, is_complex: bool) -> np.ndarray:
    """A Hermitian sum of the parts with random weights, or the one part itself."""
    real, imaginary = 1 + np.random.default_rng(0).random((2, len(parts)))
    total = np.tensordot(real + 1j * imaginary * (is_complex and len(parts) > 1), parts, 1)
    total = total + total.conj().T
    return total if is_complex else total.real


def basis_of(kinds: list[Colour], parity: np.ndarray, is_complex: bool, noise: float) -> Basis:
    from scipy.sparse.csgraph import connected_components

    found = []
    for parts in (kind.matrices[0] for kind in kinds):
        linked = (np.abs(parts) > noise).any(axis=0) & (parity[:, None] == parity)
        labels = connected_components(linked, directed=False)[1]
        order, sample = np.argsort(labels, kind="stable"), sample_of(parts, is_complex)
        plain = np.eye(len(order), dtype=sample.dtype)[:, order]
        states = np.zeros_like(plain)
        for label in np.unique(labels):
            rows, columns = labels == label, labels[order] == label
            states[np.ix_(rows, columns)] = np.linalg.eigh(sample[np.ix_(rows, rows)])[1]
        mixing = np.abs(states.conj().T @ parts @ states) * (1 - np.eye(len(order)))
        own = (
            (plain, labels[order]) if mixing.max() > 10 * noise else (states, np.arange(len(order)))
        )
        found.append((*own, parity[order] < 0))
    return Basis(*map(np.array, zip(*found, strict=True)))


def in_basis(basis: Basis, colours: Colours, order: Order | None = None) -> Colours:
    """With the states in that ``order``, and fermions counted from the first of them."""
    rows = np.arange(len(basis.states))[:, None]
    every: Any = np.indices(basis.odd.shape)[1] if order is None else np.array(order)
    states, odd = basis.states[rows, :, every].mT, basis.odd[rows, every]

    def turned(colour: Colour) -> Colour:
        # An excitation that changes the parity passes the fermions of the earlier vacua.
        passed = np.cumsum([0, *odd[list(colour.kinds), 0]])
        factors = (
            states[kind] * (-1) ** (count * (odd[kind] != odd[kind, 0]))
            for kind, count in zip(colour.kinds, passed, strict=False)
        )
        change = functools.reduce(np.kron, factors)
        return colour._replace(matrices=[change.conj().T @ x @ change for x in colour.matrices])

    return {size: list(map(turned, own)) for size, own in colours.items()}


def pattern_of(
    colours: list[Colour], numbers: Any, classes: np.ndarray, noise: float
) -> np.ndarray:
    """Where any of those operators may have an entry, once the states of each class have mixed."""
    size = len(classes[0]) ** len(colours[0].kinds)
    found = np.zeros((size, size), bool)
    for kinds, matrices in colours:
        mixing = functools.reduce(
            np.kron, (1.0 * np.equal.outer(x, x) for x in classes[list(kinds)])
        )
        for parts in (matrices[number].reshape(-1, size, size) for number in numbers):
            found |= mixing @ (np.abs(parts) > 10 * noise).any(axis=0) @ mixing > 0
    return found


def charges_of(colours: Colours, classes: np.ndarray, noise: float) -> tuple[list[int], np.ndarray]:
    """Those that the Hamiltonian conserves, as from `uniform_charges`."""
    patterns = ((size, pattern_of(own, [0], classes, noise)) for size, own in colours.items())
    return uniform_charges(classes.shape[1], patterns)


def energies_of(basis: Basis, matrices: np.ndarray) -> np.ndarray:
    """(kinds, D), from each kind's Hamiltonian in the basis. They rise within a class."""
    offsets = 4 * np.abs(matrices).sum(axis=-1).max() * basis.classes
    if basis.is_fixed:
        return matrices.diagonal(0, 1, 2).real
    return np.linalg.eigvalsh(matrices + offsets[..., None] * np.eye(offsets.shape[1])) - offsets


def without_fields(charges: np.ndarray) -> np.ndarray:
    """It removes the part of a block's energies that goes as the U(1) ``charges``, as Zeeman's."""
    fields = (charges - charges.mean(axis=1, keepdims=True)).T
    return np.eye(len(fields)) - fields @ np.linalg.pinv(fields)


def chosen_states(
    energies: np.ndarray,
    bare: np.ndarray,
    odd: np.ndarray,
    wanted: int | None,
    most: int,
    tie: float,
) -> tuple[Order, tuple[int, ...]]:
    """The order of each kind's states, and the places of the bands in it.

    Unless so many are ``wanted``, the bands are the states below the energy of two excitations.
    That is judged by the ``bare`` energies, `without_fields`, if those have the same vacuum.
    """
    orders, bands = [], set[int]()
    for own, plain, parity in zip(energies, bare, odd, strict=True):
        vacuum, second, *_ = rising = np.argsort(own, kind="stable")
        if wanted is None:
            above = plain - plain[vacuum]
            above = above if np.delete(above, vacuum).min() > tie else own - own[vacuum]
            lowest = np.delete(above, vacuum).min()
            ceiling = min(2 * lowest, np.append(np.sort(above), np.inf)[most + 1]) - tie
            chosen = (above < ceiling) | (own <= own[second] + tie)
            rising = np.array([i for i in rising if chosen[i]])
        is_band = np.isin(np.arange(len(own)), rising[1 : 1 + (most if wanted is None else wanted)])
        # Each kind must have its odd states in the same places.
        order = np.lexsort((~is_band, parity != parity[vacuum], np.arange(len(own)) != vacuum))
        orders.append(tuple(order.tolist()))
        bands |= set(np.flatnonzero(is_band[order]).tolist())
    return tuple(orders), tuple(sorted(bands)[:most])


def ladder_of(raising: np.ndarray, bands: tuple[int, ...], noise: float) -> np.ndarray | None:
    """If each vacuum is a singlet and the bands are one multiplet: S⁻ⁿ on its highest member.

    ``raising`` is S⁺ for each kind of block, and the result is (members, kinds, D).
    """
    inside = np.isin(np.arange(raising.shape[1]), bands)
    (highest,) = np.nonzero(inside & (np.abs(raising).max(axis=(0, 1)) <= noise))
    singlets = max(np.abs(raising[:, 0]).max(), np.abs(raising[:, :, 0]).max()) <= noise
    if len(highest) != 1 or len(bands) == 1 or not singlets:
        return None
    states = [np.tile(np.eye(len(inside))[highest], (len(raising), 1))]
    for _ in bands:
        states.append(np.einsum("kab,ka->kb", raising.conj(), states[-1]))
    *members, beyond = np.abs(states)
    whole = np.min(np.max(members, axis=2)) > noise >= beyond.max()
    return np.array(states[:-1]) if whole and np.max(members * ~inside) <= noise else None
