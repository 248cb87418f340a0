"""A Hamiltonian on a patch, as an operator of QuSpin, TeNPy or NetKet."""

import fractions
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._lattices.boxes import Periodic, Size, box_of, closed_directions
from .._operators.hamiltonian import Hamiltonian, geometry_of, on_patch, parity_of, require_one
from .._operators.pieces import Piece, pieces_of
from .._operators.terms import digits
from .._runtime.status import is_traced
from .packages import package

_NEGLIGIBLE = 1e-14
"""Relative to the largest entry of a term, this is round-off."""


def to_quspin(h: Hamiltonian, sites: Size, *, periodic: Periodic = False) -> Any:
    """A QuSpin ``hamiltonian`` on the patch of `Hamiltonian.matrix`, with the same matrix.

    A site of d states is a spin (d - 1)/2 with ``pauli=0``, and state 0 is its highest.
    """
    d = _states(h, periodic)
    bases, operators = package("quspin.basis"), package("quspin.operators")
    # As a matrix: strings of ladder operators would need weights so small that QuSpin drops them.
    matrix = h.sparse(sites, periodic=periodic)
    count = box_of(geometry_of(h), 1, sites, False).sites
    basis = bases.spin_basis_general(count, S=str(fractions.Fraction(d - 1, 2)), pauli=0)
    dtype = np.result_type(float, matrix.dtype).type
    return operators.hamiltonian([matrix], [], basis=basis, dtype=dtype)


def to_tenpy(h: Hamiltonian, sites: Size | None = None, *, periodic: Periodic = False) -> Any:
    """A TeNPy ``MPOModel`` on that patch, or by default on the infinite chain.

    Its sites conserve no charge, and their states are labelled "0", "1", ... in our order.
    """
    d, tenpy = _states(h, periodic), package("tenpy")
    if sites is not None:
        patch, terms = on_patch(h, sites, periodic)
        pieces, count = pieces_of(patch, terms), patch.sites
    elif h.lattice is not None or any(closed_directions(geometry_of(h), periodic)):
        raise ValueError("Only a chain can be infinite in TeNPy. Give sites for a finite patch.")
    else:
        pieces = pieces_of(geometry_of(h).box([len(h.terms) + 1], len(h.terms)), h.terms)
        pieces, count = [piece for piece in pieces if piece.sites[0] < 2], 2
    units = {f"e{i}_{j}": np.outer(np.eye(d)[i], np.eye(d)[j]) for i, j in np.ndindex(d, d)}
    leg = tenpy.linalg.np_conserved.LegCharge.from_trivial(d)
    site = tenpy.networks.site.Site(leg, [str(i) for i in range(d)], sort_charge=False, **units)
    ends = {"bc": "periodic", "bc_MPS": "infinite"} if sites is None else {"bc_MPS": "finite"}
    lattice = tenpy.models.lattice.Chain(count, site, **ends)
    model = tenpy.models.model.CouplingModel(lattice)
    for value, factors in _entries(pieces, d):
        indices, names = map(list, zip(*sorted(factors), strict=True))
        if len(names) == 1:
            model.add_onsite_term(value, indices[0], names[0], category="onsite")
        else:
            strings = ["Id"] * (len(names) - 1)
            model.add_multi_coupling_term(value, indices, names, strings, category="terms")
    if not pieces:
        # TeNPy cannot build an operator without a term.
        site.add_op("zero", np.zeros((d, d)))
        model.add_onsite_term(1, 0, "zero")
    result = tenpy.models.model.MPOModel(lattice, model.calc_H_MPO(tol_zero=0))
    # NearestNeighborModel.from_MPOModel reads this, but MPOModel does not set it.
    result.explicit_plus_hc = False
    return result


def to_netket(h: Hamiltonian, sites: Size, *, periodic: Periodic = False) -> Any:
    """A NetKet ``LocalOperator`` on that patch, on a ``Fock`` space with n for our state n."""
    d, netket = _states(h, periodic), package("netket")
    patch, terms = on_patch(h, sites, periodic)
    pieces = pieces_of(patch, terms)
    return netket.operator.LocalOperator(
        netket.hilbert.Fock(n_max=d - 1, N=patch.sites),
        [piece.matrix for piece in pieces],
        [list(piece.sites) for piece in pieces],
        dtype=terms[0].dtype,
        mel_cutoff=_NEGLIGIBLE * max(float(np.abs(term).max()) for term in terms),
    )


def _states(h: Hamiltonian, periodic: Periodic) -> int:
    """Of a site. It raises unless ``h`` can be handed over."""
    require_one(h)
    if is_traced(h) or len(h.terms[0]) < 2:
        raise ValueError(
            "Only a concrete Hamiltonian with two or more states a site can be handed over."
        )
    if not all(np.isfinite(term).all() for term in h.terms):
        raise ValueError("This Hamiltonian holds NaN or infinity. See the status of its step.")
    closed = any(closed_directions(geometry_of(h), periodic))
    if parity_of(h) is not None and (closed or h.lattice is not None):
        raise ValueError(
            "Fermions go over as spins, which needs an open chain. Use Hamiltonian.sparse."
        )
    return len(h.terms[0])


def _entries(pieces: list[Piece], d: int) -> Iterator[tuple[Any, list[tuple[int, str]]]]:
    """Each entry that is not round-off: its value, and its matrix unit on each site."""
    for sites, term in pieces:
        states = digits(d, len(sites)).tolist()
        for row, column in np.argwhere(np.abs(term) > _NEGLIGIBLE * np.abs(term).max()):
            steps = zip(sites, states[row], states[column], strict=True)
            yield term[row, column].item(), [(site, f"e{i}_{j}") for site, i, j in steps]
