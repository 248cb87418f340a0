"""Hamiltonians handed to QuSpin, TeNPy and NetKet, and chains taken from them."""

import collections
import functools
import importlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._description.hamiltonian import Hamiltonian, Size, patch_of, prepared
from .._description.operators import digits
from .._kernel.checks import positive_integer
from .._kernel.precision import real_dtype
from .._kernel.status import is_traced
from .finite import Placed, infinite_chain

_NEGLIGIBLE = 1e-14


def to_quspin(h: Hamiltonian, sites: Size, *, periodic: bool = False) -> Any:
    """A QuSpin ``hamiltonian`` on the patch of `Hamiltonian.matrix`, with the same matrix.

    A site of d states is a spin (d - 1)/2 with ``pauli=0``, and state 0 is its highest.
    """
    placed, count, d = _placed(h, sites, periodic)
    basis = _package("quspin.basis", "quspin").spin_basis_general(count, S=_spin(d), pauli=0)
    # |i><j| is a string of ladder operators that passes through both ends of the multiplet.
    up = np.diag(np.sqrt(np.arange(1, d) * np.arange(d - 1, 0, -1)), 1)
    strings = {(i, j): "-" * i + "+" * (d - 1) + "-" * (d - 1 - j) for i, j in np.ndindex(d, d)}
    sizes = {
        key: functools.reduce(np.matmul, [up if op == "+" else up.T for op in text])[key]
        for key, text in strings.items()
    }
    static = collections.defaultdict(list)
    for value, where, steps in _entries(placed, d):
        indices = [site for site, step in zip(where, steps, strict=True) for _ in strings[step]]
        weight = value / np.prod([sizes[step] for step in steps])
        static["".join(strings[step] for step in steps)].append([weight, *indices])
    checks = dict.fromkeys(("check_herm", "check_pcon", "check_symm"), False)
    dtype = np.result_type(float, h.terms[0].dtype).type
    lists = [[text, couplings] for text, couplings in static.items()]
    return _package("quspin.operators", "quspin").hamiltonian(
        lists, [], basis=basis, dtype=dtype, **checks
    )


def to_tenpy(h: Hamiltonian, sites: Size | None = None, *, periodic: bool = False) -> Any:
    """A TeNPy ``MPOModel`` on that patch, or by default on the infinite chain.

    Its sites conserve no charge, and their states are labelled "0", "1", ... in our order.
    """
    tenpy = _package("tenpy", "physics-tenpy")
    if sites is None:
        if periodic or getattr(h, "lattice", None) is not None:
            raise ValueError(
                "Only a chain can be infinite in TeNPy. Give sites for a finite patch."
            )
        placed, _, d = _placed(h, len(prepared(h, None, real_dtype()).terms) + 1, False)
        placed, count = [(where, term) for where, term in placed if where[0] < 2], 2
    else:
        placed, count, d = _placed(h, sites, periodic)
    units = {f"e{i}_{j}": np.outer(np.eye(d)[i], np.eye(d)[j]) for i, j in np.ndindex(d, d)}
    leg = tenpy.linalg.np_conserved.LegCharge.from_trivial(d)
    site = tenpy.networks.site.Site(leg, [str(i) for i in range(d)], sort_charge=False, **units)
    ends = {"bc": "periodic", "bc_MPS": "infinite"} if sites is None else {"bc_MPS": "finite"}
    lattice = tenpy.models.lattice.Chain(count, site, **ends)
    model = tenpy.models.model.CouplingModel(lattice)
    for value, where, steps in _entries(placed, d):
        indices, names = zip(
            *sorted((s, f"e{i}_{j}") for s, (i, j) in zip(where, steps, strict=True)), strict=True
        )
        if len(names) == 1:
            model.add_onsite_term(value, indices[0], names[0], category="onsite")
        else:
            strings = ["Id"] * (len(names) - 1)
            model.add_multi_coupling_term(
                value, list(indices), list(names), strings, category="terms"
            )
    return tenpy.models.model.MPOModel(lattice, model.calc_H_MPO(tol_zero=0))


def to_netket(h: Hamiltonian, sites: Size, *, periodic: bool = False) -> Any:
    """A NetKet ``LocalOperator`` on that patch, on a ``Fock`` space with n for our state n."""
    placed, count, d = _placed(h, sites, periodic)
    netket = _package("netket", "netket")
    hilbert = netket.hilbert.Fock(n_max=d - 1, N=count)
    where, terms = [list(w) for w, _ in placed], [term for _, term in placed]
    smallest = _NEGLIGIBLE * max(np.abs(term).max() for term in terms)
    return netket.operator.LocalOperator(hilbert, terms, where, mel_cutoff=float(smallest))


def from_quspin(
    static: Sequence[Any], sites: int, *, spin: str = "1/2", pauli: int = 1
) -> Hamiltonian:
    """The infinite chain of which a QuSpin list of spin couplings is a ring or a piece.

    ``spin`` and ``pauli`` are the ``S`` and ``pauli`` of its basis, with QuSpin's defaults: then
    "z" is σz, and "+" is σx + iσy, twice the usual σ⁺.
    """
    basis = _package("quspin.basis", "quspin").spin_basis_1d(
        1, S=spin, pauli=pauli if spin == "1/2" else 0
    )
    build = _package("quspin.operators", "quspin").hamiltonian
    checks = dict.fromkeys(("check_herm", "check_pcon", "check_symm"), False)

    @functools.cache
    def matrix(letter: str) -> np.ndarray:
        if letter not in "Ixyz+-":
            raise ValueError(f"{letter!r} is no spin operator. For others, use corejax.sites.")
        return build([[letter, [[1, 0]]]], [], basis=basis, **checks).toarray()

    placed = []
    for text, couplings in static:
        for value, *indices in couplings:
            local: dict[int, np.ndarray] = {}
            for letter, site in zip(text, indices, strict=True):
                local[site] = local[site] @ matrix(letter) if site in local else matrix(letter)
            placed.append((tuple(local), value * functools.reduce(np.kron, local.values())))
    return infinite_chain(placed, positive_integer(sites, "sites"), basis.sps)


def from_tenpy(model: Any) -> Hamiltonian:
    """The infinite chain of a TeNPy ``NearestNeighborModel``, from its ``H_bond``.

    The states are in the order that the site has without conserved charges. Fermions come as
    spins, after the Jordan-Wigner transformation.
    """
    if getattr(model, "H_bond", None) is None:
        raise TypeError(
            "Expected a TeNPy NearestNeighborModel. Use its from_MPOModel, or group_sites."
        )
    sites = model.lat.mps_sites()
    if len({site.dim for site in sites}) > 1:
        raise ValueError("The sites differ in size. Make them alike with group_sites.")
    # A short unit cell of an infinite chain is repeated, so that every bond has two sites.
    count, d = len(sites) * (4 if model.lat.bc_MPS == "infinite" else 1), sites[0].dim
    placed: Placed = []
    for right in range(count):
        if (bond := model.H_bond[right % len(sites)]) is not None:
            first, second = (np.argsort(sites[i % len(sites)].perm) for i in (right - 1, right))
            array = bond.transpose(["p0", "p1", "p0*", "p1*"]).to_ndarray()
            term = array[np.ix_(first, second, first, second)].reshape(d * d, d * d)
            placed.append((((right - 1) % count, right), term))
    return infinite_chain(placed, count, d)


def from_netket(operator: Any) -> Hamiltonian:
    """The infinite chain of which a NetKet local operator is a ring or a piece.

    It is taken as it stands: NetKet's Heisenberg model is in Pauli matrices, and its sign rule
    turns every other spin.
    """
    operator = operator.to_local_operator() if hasattr(operator, "to_local_operator") else operator
    if not hasattr(operator, "acting_on") or len(set(operator.hilbert.shape)) > 1:
        raise TypeError("Expected a NetKet LocalOperator on sites of one size.")
    count, d = operator.hilbert.size, operator.hilbert.shape[0]
    placed: Placed = [
        ((site,), complex(operator.constant) / count * np.eye(d)) for site in range(count)
    ]
    for where, term in zip(operator.acting_on, operator.operators, strict=True):
        placed.append(
            (
                tuple(map(int, where)),
                term.toarray() if hasattr(term, "toarray") else np.asarray(term),
            )
        )
    return infinite_chain(placed, count, d)


def _placed(h: Hamiltonian, size: Size, periodic: bool) -> tuple[Placed, int, int]:
    """Each copy of each term, the number of sites, and their states."""
    h = prepared(h, None, real_dtype())
    if is_traced(h) or len(h.terms[0]) < 2:
        raise ValueError(
            "Only a concrete Hamiltonian with two or more states a site can be handed over."
        )
    if h._parity is not None and (periodic or h.lattice is not None):
        raise ValueError(
            "Fermions go over as spins, which needs an open chain. Use Hamiltonian.sparse."
        )
    patch = patch_of(h, size, periodic)
    pairs = zip(map(np.asarray, h.terms), patch.placements, strict=True)
    return [(copy, term) for term, where in pairs for copy in where], patch.sites, len(h.terms[0])


def _entries(
    placed: Placed, d: int
) -> Iterator[tuple[Any, tuple[int, ...], list[tuple[int, int]]]]:
    """Each entry that is not round-off: its value, its sites, and its (row, column) on each."""
    for where, term in placed:
        states = digits(d, len(where)).tolist()
        for row, column in np.argwhere(np.abs(term) > _NEGLIGIBLE * np.abs(term).max()):
            yield (
                term[row, column].item(),
                where,
                list(zip(states[row], states[column], strict=True)),
            )


def _spin(d: int) -> str:
    return f"{d - 1}/2" if d % 2 == 0 else str(d // 2)


def _package(module: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}. Install it, or corejax's 'interop' extra."
        ) from error
