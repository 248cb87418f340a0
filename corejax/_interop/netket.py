"""A chain or a plane from NetKet's operators."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

from .._lattices.lattice import Lattice
from .._operators.assembly import require_length
from .._operators.cells import Kind, summed
from .._operators.expression import Operator
from .._operators.hamiltonian import Hamiltonian
from .._operators.pieces import Piece
from .._operators.sites import Boson, Electron, Fermion, Pauli
from .chain import infinite_chain, unless_a_plane
from .lattices import Bond, lattice_of, position_of
from .modes import modes_of
from .plane import infinite_plane
from .source import CHECKED_STATES, Source


def from_netket(operator: Any, *, graph: Any = None) -> Hamiltonian:
    """The infinite chain or plane of which a NetKet operator is a finite piece.

    It is taken as it stands: NetKet's Heisenberg model is in Pauli matrices, and its sign rule
    turns every other spin. Fermions come as `sites.Fermion` or `sites.Electron`.

    Args:
        graph: for a plane, the NetKet lattice that the operator is on, such as ``Square(4)``.
    """
    if not hasattr(operator, "get_conn_padded") or len(set(operator.hilbert.shape)) > 1:
        raise TypeError(
            f"Expected a discrete NetKet operator on sites of one size, not this "
            f"{type(operator).__name__}."
        )
    hilbert = operator.hilbert
    space = _Fermions(hilbert) if hasattr(hilbert, "n_orbitals") else _Sites(hilbert)
    pieces = space.read(operator)

    def elements(states: np.ndarray, products: np.ndarray) -> list[complex]:
        rows = space.theirs(states)
        columns, values = map(np.asarray, operator.get_conn_padded(rows))
        others, signs = space.ours(columns.reshape(-1, hilbert.size))
        values = values * signs.reshape(values.shape) * space.ours(rows)[1][:, None]
        each = zip(values, others.reshape(*values.shape, space.count), products, strict=True)
        return [v @ product[np.arange(space.count), o].prod(axis=1) for v, o, product in each]

    constant = sum(complex(piece.matrix[0, 0]) for piece in pieces if not piece.sites)
    local = [piece for piece in pieces if piece.sites]
    source = Source(local, constant, space.count, space.kind, elements, space.samples())
    if graph is None:
        with unless_a_plane("graph=, the NetKet lattice that the operator is on"):
            h = infinite_chain(source)
    else:
        h = infinite_plane(source, *_plane_of(graph, source))
    if getattr(hilbert, "constrained", False):
        warnings.warn(
            f"corejax: the constraint of {hilbert} is dropped: the infinite lattice has every "
            "filling and magnetization. Fix them with a chemical potential or a field, or with "
            "kept.InSectors.",
            RuntimeWarning,
            stacklevel=2,
        )
    return h


def _plane_of(graph: Any, source: Source) -> tuple[Lattice, list[tuple[int, ...]]]:
    """A colour may stand for a distance or a direction, so the first may not be all the bonds."""
    if not hasattr(graph, "basis_coords") or graph.n_nodes != source.sites:
        raise TypeError(f"graph must be a NetKet lattice of the operator's {source.sites} sites.")
    points, extent = np.asarray(graph.basis_coords), np.asarray(graph.extent)
    first, bonds, others = min(graph.edge_colors, default=0), list[Bond](), list[Bond]()
    for *edge, colour in graph.edges(return_color=True):
        near, far = points[edge]
        turns = np.round((far - near)[:-1] / extent).astype(int) * graph.pbc
        (bonds if colour == first else others).append((near, far - np.append(turns * extent, 0)))
    lattice = lattice_of(graph.basis_vectors, graph.site_offsets, bonds, others)
    return lattice, [position_of(point, len(lattice.basis)) for point in points]


class _Sites:
    """Spins and bosons, whose states are in NetKet's order."""

    def __init__(self, hilbert: Any) -> None:
        self.hilbert, self.count, self.kind = hilbert, hilbert.size, Kind(hilbert.shape[0])

    def theirs(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(self.hilbert.local_indices_to_states(states))

    def ours(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The basis states, and their signs."""
        return np.asarray(self.hilbert.states_to_local_indices(states), int), np.ones(len(states))

    def samples(self) -> np.ndarray | None:
        return None

    def read(self, operator: Any) -> list[Piece]:
        """Its terms; a constant is a piece without sites."""
        if hasattr(operator, "coefficients"):
            parts = zip(np.asarray(operator.coefficients), operator.operators, strict=True)
            return [Piece(s, c * m) for c, part in parts for s, m in self.read(part)]
        return self._read_plain(operator)

    def _read_plain(self, operator: Any) -> list[Piece]:
        if hasattr(operator, "acting_on"):
            pairs = zip(operator.acting_on, operator.operators, strict=True)
            pieces = [Piece(tuple(map(int, sites)), self._dense(m, sites)) for sites, m in pairs]
            return [*pieces, Piece((), np.full((1, 1), operator.constant))]
        if hasattr(operator, "weights"):
            p, pairs = Pauli(), zip(operator.operators, np.asarray(operator.weights), strict=True)
            return [
                self._piece(w, [(getattr(p, a), j) for j, a in enumerate(text) if a != "I"])
                for text, w in pairs
            ]
        if hasattr(operator, "edges") and hasattr(operator, "J"):
            onsite, bond = (
                self._bose_hubbard(operator) if hasattr(operator, "V") else _ising(operator)
            )
            bonds = [Piece(tuple(edge), bond) for edge in np.asarray(operator.edges).tolist()]
            return [Piece((site,), onsite) for site in range(self.count)] + bonds
        if hasattr(operator, "to_local_operator"):
            return self.read(operator.to_local_operator())
        raise TypeError(
            f"A {type(operator).__name__} does not show its terms. Write it as a LocalOperator, "
            "as PauliStrings or as a FermionOperator2nd."
        )

    def _bose_hubbard(self, model: Any) -> tuple[np.ndarray, np.ndarray]:
        """From its couplings, since NetKet's own conversion loses V if J is zero."""
        u, v, j, mu = (np.asarray(x).item() for x in (model.U, model.V, model.J, model.mu))
        a, n = (Boson(self.kind.size)._matrices[name] for name in ("a", "n"))
        hop = np.kron(a, a.T) + np.kron(a.T, a)
        return u / 2 * (n @ n - n) - mu * n, v * np.kron(n, n) - j * hop

    def _dense(self, matrix: Any, sites: Any) -> np.ndarray:
        require_length(self.kind.size, len(sites))
        return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)

    def _piece(self, weight: Any, factors: list[tuple[Any, int]]) -> Piece:
        """The product of operators, each given as a function of its site and that site."""
        sites = sorted({site for _, site in factors})
        if not sites:
            return Piece((), np.full((1, 1), weight))
        require_length(self.kind.size, len(sites))
        product = functools.reduce(Operator.__mul__, (at(sites.index(j)) for at, j in factors))
        matrix = summed(list(product._products.items()), (self.kind,), len(sites))
        return Piece(tuple(sites), np.asarray(weight * matrix))


def _ising(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """From its couplings, since NetKet's own conversion fails without a field."""
    x, z = (Pauli()._matrices[name] for name in "XZ")
    return -np.asarray(model.h) * x, np.asarray(model.J) * np.kron(z, z)


class _Fermions(_Sites):
    def __init__(self, hilbert: Any) -> None:
        if hilbert.n_spin_subsectors > 2:
            raise ValueError("Fermions of spin above 1/2 cannot be read. Use corejax.sites.")
        self.hilbert, self.count = hilbert, hilbert.n_orbitals
        self.site = Fermion() if hilbert.n_spin_subsectors == 1 else Electron()
        self.kind, self.modes = self.site._kind, modes_of(hilbert)
        self.suffixes = [""] if hilbert.n_spin_subsectors == 1 else ["_up", "_down"]

    def theirs(self, states: np.ndarray) -> np.ndarray:
        filled = np.zeros((len(states), self.modes.size), int)
        filled[:, self.modes] = states[..., None] >> np.arange(len(self.suffixes)) & 1
        return super().theirs(filled)

    def ours(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = self.modes.ravel()
        filled = super().ours(states)[0][:, order]
        swaps = np.sum(filled @ np.triu(np.greater.outer(order, order)) * filled, axis=1)
        by_site = filled.reshape(len(filled), *self.modes.shape)
        return by_site @ 2 ** np.arange(len(self.suffixes)), (-1) ** swaps

    def samples(self) -> np.ndarray:
        """Some operators act only on states with the right numbers of particles."""
        states = self.hilbert.random_state(jax.random.key(0), CHECKED_STATES)
        return self.ours(np.asarray(states))[0]

    def _read_plain(self, operator: Any) -> list[Piece]:
        if hasattr(operator, "to_fermionoperator2nd"):
            operator = operator.to_fermionoperator2nd()
        if type(operator).__name__.startswith("FermiHubbard"):
            terms = self._hubbard_terms(operator)
        elif hasattr(operator, "terms"):
            terms = list(zip(operator.terms, np.asarray(operator.weights), strict=True))
        else:
            raise TypeError(
                f"Fermions are read from a FermionOperator2nd, not a {type(operator).__name__}."
            )
        if any(len(term) % 2 for term, _ in terms):
            raise ValueError("A term has an odd number of fermion operators.")
        return [self._piece(weight, [self._factor(*f) for f in term]) for term, weight in terms]

    def _factor(self, mode: int, creates: int) -> tuple[Any, int]:
        ((site, spin),) = np.argwhere(self.modes == mode).tolist()
        return getattr(self.site, ("cdag" if creates else "c") + self.suffixes[spin]), site

    def _hubbard_terms(self, model: Any) -> list[tuple[Any, Any]]:
        """From the model's private tables. If those change, the check of the import refuses it."""
        try:
            data = model._operator_data
            rows, targets, hops = data["offdiag"][2, (0, 1)]
            rows, targets, hops = map(np.asarray, (rows.todense(), targets[..., 0], hops))
            repulsions = np.diagonal(data["mixed_diag"][4, ((1, 0),)][2])
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise TypeError("This model hides its terms. Use a FermionOperator2nd.") from error
        terms: list[tuple[Any, Any]] = []
        for modes, row, u in zip(self.modes, rows, repulsions, strict=True):
            terms.append(([(mode, creates) for mode in modes for creates in (1, 0)], u))
            for target, hop in zip(targets[row], hops[row], strict=True):
                pairs = zip(self.modes[target], modes, strict=True)
                terms += [(((to, 1), (away, 0)), hop) for to, away in pairs]
        return terms
