"""A chain or a plane from the matrix product operator of a TeNPy model."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lattices.lattice import Lattice
from .._operators.assembly import require_length
from .._operators.cells import Kind
from .._operators.hamiltonian import Hamiltonian
from .._operators.pieces import Piece
from .chain import NotUniform, infinite_chain, unless_a_plane
from .lattices import lattice_of, position_of
from .plane import infinite_plane
from .source import Source


def from_tenpy(model: Any, *, plane: bool = False) -> Hamiltonian:
    """The infinite chain or plane of a TeNPy model, finite or infinite.

    The states of a spin fall with its Sz, as in `corejax.sites`. Others are in the order that the
    site has without conserved charges. Fermions come as spins, after the Jordan-Wigner
    transformation. If the sites differ, a cell of the model's lattice becomes a cell of the chain.

    Args:
        plane: read a model on a cylinder, a torus or a patch as the infinite plane, on its own
            lattice. Fermions then stay fermions. Otherwise a cylinder is a chain of its rings.
            The species at one place become one site, with the first as the lowest digit of its
            states: "up" and "down" make a `sites.Electron`.
    """
    mpo, lattice = _mpo_of(model), model.lat
    if plane:
        return infinite_plane(*_of_plane(mpo, lattice))
    rows = lattice.order[:, 0]
    if _has_fermions(mpo) and mpo.finite and not lattice.bc[0]:
        raise ValueError(
            "Fermions come as spins, which needs an open or an infinite chain."
            + " For a plane, pass plane=True." * (lattice.dim == 2)
        )
    # Grouping sites leaves a lattice whose one cell is the whole chain.
    width = 1 if type(lattice).__name__ == "TrivialLattice" else mpo.L // lattice.Ls[0]
    # A finite ring may be folded, so that its neighbours lie close in the matrix product.
    places = rows if mpo.finite and len(set(rows)) == mpo.L else None
    with unless_a_plane("plane=True" if lattice.dim == 2 else None):
        try:
            return infinite_chain(_source(mpo, places))
        except NotUniform:
            if width == 1 or (np.diff(rows) < 0).any():
                raise
        cell = tuple(Kind(site.dim) for site in mpo.sites[:width])
        require_length(math.prod(kind.size for kind in cell), 2)
        return infinite_chain(_source(_grouped(mpo, width), None), cell)


class _Tensor(NamedTuple):
    """The operator on one site, between the channels to its left and right."""

    entries: np.ndarray
    """(left, right, d, d)"""
    start: int | None
    """The channel on the left in which no term has begun."""
    waiting: int | None
    """The same on the right."""
    done: int | None
    """The channel on the right in which a term has ended."""


def _mpo_of(model: Any) -> Any:
    if hasattr(model, "H_MPO"):
        return model.H_MPO
    if hasattr(model, "H_bond"):
        largest = max(bond.norm() for bond in model.H_bond if bond is not None)
        return model.calc_H_MPO_from_bond(1e-15 * largest)
    if hasattr(model, "calc_H_MPO"):
        return model.calc_H_MPO(tol_zero=0)
    raise TypeError(f"Expected a TeNPy model, not {type(model).__name__}.")


def _has_fermions(mpo: Any) -> bool:
    return any(site.need_JW_string - {"JW"} for site in mpo.sites)


def _grouped(mpo: Any, width: int) -> Any:
    mpo = mpo.copy()
    mpo.group_sites(width)
    return mpo


def _of_plane(mpo: Any, theirs: Any) -> tuple[Source, Lattice, list[tuple[int, ...]]]:
    """An infinite cylinder gives an open piece of itself."""
    species = getattr(theirs, "N_species", 1)
    order, sizes = theirs.order[::species].copy(), [site.dim for site in mpo.sites[:species]]
    order[:, -1] //= species
    lattice = _lattice(getattr(theirs, "simple_lattice", theirs))
    mpo = _grouped(mpo, species) if species > 1 else mpo
    if len({site.dim for site in mpo.sites}) > 1:
        raise ValueError("The sites of a plane must all be of one kind.")
    if not (mpo.finite or np.isfinite(mpo.max_range or np.inf)):
        raise ValueError("The range of these terms is unknown. Use a finite model.")
    site = mpo.sites[0]
    states = np.arange(site.dim).reshape(sizes).T.ravel()
    signs = np.diagonal(site.get_op("JW").to_ndarray()).real[list(_order(site))][states]
    kind = Kind(site.dim, tuple(np.flatnonzero((signs < 0) & _has_fermions(mpo)).tolist()))
    tensors = [_tensor(mpo, i) for i in range(mpo.L)]
    tensors = [t._replace(entries=t.entries[:, :, states][..., states]) for t in tensors]
    repeats = 1 if mpo.finite else 4 + 2 * int(mpo.max_range) // mpo.L
    points = [x + [n * theirs.Ls[0], 0, 0] for n in range(repeats) for x in order]
    source = _read(repeats * tensors, mpo.explicit_plus_hc, np.arange(len(points)), kind)
    return source, lattice, [position_of(point, len(lattice.basis)) for point in points]


def _lattice(theirs: Any) -> Lattice:
    bonds = {
        name: [((0, 0, near), (*step, far)) for near, far, step in pairs]
        for name, pairs in theirs.pairs.items()
    }
    nearest, others = bonds.pop("nearest_neighbors", []), itertools.chain(*bonds.values())
    return lattice_of(theirs.basis, theirs.unit_cell_positions, nearest, others)


def _source(mpo: Any, places: np.ndarray | None) -> Source:
    """An infinite operator gives an open piece of itself. ``places`` has each site's position."""
    if len({site.dim for site in mpo.sites}) > 1:
        raise NotUniform("The sites differ in size. Make them alike with group_sites.")
    tensors, d = [_tensor(mpo, i) for i in range(mpo.L)], mpo.sites[0].dim
    if not mpo.finite:
        longest = 1
        for first in range(mpo.L):
            endless = itertools.islice(itertools.cycle(tensors), first, None)
            longest = max(
                [longest, *(p.sites[-1] + 1 for p in _terms_from(endless, True, np.ones(d)))]
            )
        tensors *= 2 + -(-2 * longest // mpo.L)
    places = np.arange(len(tensors)) if places is None else places
    return _read(tensors, mpo.explicit_plus_hc, places, Kind(d))


def _read(tensors: list[_Tensor], plus_adjoint: bool, places: np.ndarray, kind: Kind) -> Source:
    pieces = []
    for first in range(len(tensors)):
        for offsets, matrix in _terms_from(iter(tensors[first:]), False, kind.parity):
            sites = tuple(places[first + np.array(offsets)].tolist())
            pieces.append(Piece(sites, matrix + matrix.conj().T if plus_adjoint else matrix))

    def element(state: np.ndarray, product: np.ndarray) -> complex:
        pairs = list(zip(tensors, state[places], product[places], strict=True))
        total = _contracted(tensors, [t.entries[:, :, s] @ v for t, s, v in pairs])
        if plus_adjoint:
            total += _contracted(tensors, [t.entries[..., s].conj() @ v for t, s, v in pairs])
        return total

    return Source(pieces, 0, len(tensors), kind, functools.partial(map, element))


def _contracted(tensors: list[_Tensor], matrices: list[np.ndarray]) -> complex:
    row = matrices[0][tensors[0].start]
    for matrix in matrices[1:]:
        row = row @ matrix
    return complex(row[tensors[-1].done])


def _tensor(mpo: Any, i: int) -> _Tensor:
    entries = mpo.get_W(i).transpose(["wL", "wR", "p", "p*"]).to_ndarray()
    order = _order(mpo.sites[i])
    channels = mpo.IdL[i], mpo.IdL[i + 1], mpo.IdR[i + 1]
    return _Tensor(entries[:, :, order][..., order], *channels)


def _order(site: Any) -> Sequence[int]:
    """For each of our states, its index in TeNPy, which sorts them by their charges."""
    if parts := getattr(site, "sites", None):
        return [_grouped_state(site, states) for states in itertools.product(*map(_order, parts))]
    for name, unit in (("Sz", 1), ("Sigmaz", 2)):
        if name in site.opnames:
            values = np.diagonal(site.get_op(name).to_ndarray()).real / unit
            if np.allclose(np.sort(values), np.arange(site.dim) - (site.dim - 1) / 2):
                return np.argsort(-values).tolist()
    return np.argsort(site.perm).tolist()


def _grouped_state(site: Any, states: Sequence[int]) -> int:
    """By its label, which follows any sorting of the parts; without one, by the joined leg."""
    labels = [{i: label for label, i in part.state_labels.items()} for part in site.sites]
    label = " ".join(
        f"{names.get(i)}_{n}" for names, i, n in zip(labels, states, site.labels, strict=True)
    )
    return (
        site.state_labels[label]
        if label in site.state_labels
        else site.leg.map_incoming_flat(states)
    )


def _terms_from(tensors: Iterator[_Tensor], endless: bool, parity: np.ndarray) -> Iterator[Piece]:
    """The terms that begin on the first site, each on the sites where it is not the identity.

    After an odd number of fermion operators, the ``parity`` stands in for the identity.
    """
    tensor = next(tensors)
    if tensor.start is None:
        return
    d = tensor.entries.shape[-1]
    begun: dict[tuple[int, ...], np.ndarray] = {(0,): tensor.entries[tensor.start]}
    for offset in itertools.count(1):
        going = {}
        for sites, channels in begun.items():
            if tensor.done is not None and channels[tensor.done].any():
                yield Piece(sites, channels[tensor.done])
            on = np.asarray(channels.any(axis=(1, 2)))
            on[[i for i in (tensor.waiting, tensor.done) if i is not None]] = False
            if on.any():
                going[sites] = on, channels[on]
        if not going or (following := next(tensors, None)) is None:
            return
        tensor, begun = following, {}
        for sites, (on, channels) in going.items():
            require_length(d, offset + 1 if endless else len(sites) + 1)
            entries = tensor.entries[on]
            signs = functools.reduce(np.kron, len(sites) * [parity])
            odd = (channels * (signs[:, None] != signs)).any(axis=(1, 2))
            string = np.where(odd[:, None, None, None], np.diag(parity), np.eye(d))
            factors = entries[..., 0, 0] * string[..., 0, 0]
            idle = np.all(entries == factors[..., None, None] * string, axis=(2, 3))
            begun[sites] = np.tensordot(idle * factors, channels, (0, 0))
            if (acting := entries * ~idle[..., None, None]).any():
                joined = np.einsum("aij,abkl->bikjl", channels, acting, optimize=True)
                begun[*sites, offset] = joined.reshape(-1, *2 * [d * channels.shape[1]])
