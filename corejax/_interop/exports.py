"""A Hamiltonian on a patch, as an operator of QuSpin, TeNPy or NetKet."""

import fractions
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._lattices.boxes import Periodic, Size, box_of, closed_directions
from .._operators.hamiltonian import (
    Hamiltonian,
    geometry_of,
    known_parity,
    on_patch,
    parity_of,
    require_one,
)
from .._operators.pieces import Piece, dense_on, pieces_of
from .._operators.symmetry import charges_on_site
from .._operators.terms import digits
from .._runtime.packages import package
from .._runtime.status import is_traced
from .modes import NEGLIGIBLE, in_modes, modes_of

_Charges = dict[str, tuple[int, np.ndarray]]
"""By name, TeNPy's modulus, and the whole charge of each state."""


def to_quspin(
    h: Hamiltonian, sites: Size, *, periodic: Periodic = False, fermions: bool = False
) -> Any:
    """A QuSpin ``hamiltonian`` on the patch of `Hamiltonian.matrix`, with the same matrix.

    A site of d states is a spin (d - 1)/2 with ``pauli=0``, and state 0 is its highest.

    Args:
        fermions: use a ``spinless_fermion_basis_general`` instead, for sites with the states of
            `sites.Fermion` or `sites.Electron`. Mode 2i is then up on site i, and 2i + 1 down.
    """
    d = _states(h, periodic, fermions)
    bases, operators = package("quspin.basis"), package("quspin.operators")
    if fermions:
        modes, products = in_modes(h, sites, periodic)
        basis = bases.spinless_fermion_basis_general(modes.size)
        matrix = scipy.sparse.csr_matrix((basis.Ns, basis.Ns), dtype=h.terms[0].dtype)
        for factors, value in products.items():
            text = "".join("+" if creates else "-" for _, creates in factors) or "I"
            signs, *where = basis.Op(text, [mode for mode, _ in factors] or [0], 1.0, np.float64)
            matrix = matrix + scipy.sparse.csr_matrix((value * signs, where), matrix.shape)
    else:
        matrix = h.sparse(sites, periodic=periodic)
        count = box_of(geometry_of(h), 1, sites, False).sites
        basis = bases.spin_basis_general(count, S=str(fractions.Fraction(d - 1, 2)), pauli=0)
    # As a matrix: from a list of couplings QuSpin drops those below 2e-15, whatever their unit.
    dtype = np.result_type(float, matrix.dtype).type
    return operators.hamiltonian([matrix], [], basis=basis, dtype=dtype)


def to_tenpy(
    h: Hamiltonian,
    sites: Size | None = None,
    *,
    periodic: Periodic = False,
    conserve: bool = False,
    fermions: bool = False,
) -> Any:
    """A TeNPy ``MPOModel`` on that patch, or by default on the infinite chain.

    The states of a site are labelled "0", "1", ... in our order, and "e0_1" is |0><1|.

    Args:
        conserve: give the sites the charges of the declared symmetries that are diagonal, by their
            names. Half charges are doubled, as in "2*Sz". TeNPy then sorts the states by charge.
        fermions: mark the odd operators as fermionic, so that TeNPy adds their strings. With
            ``conserve``, "fermion_parity" is one more charge if the others do not tell it.
    """
    d, tenpy = _states(h, periodic, fermions), package("tenpy")
    parity = known_parity(h) if fermions else np.ones(d)
    if sites is not None:
        patch, terms = on_patch(h, sites, periodic)
        pieces, count = pieces_of(patch, terms), patch.sites
    elif h.lattice is not None or any(closed_directions(geometry_of(h), periodic)):
        raise ValueError("Only a chain can be infinite in TeNPy. Give sites for a finite patch.")
    else:
        pieces = pieces_of(geometry_of(h).box([len(h.terms) + 1], len(h.terms)), h.terms)
        pieces, count = [piece for piece in pieces if piece.sites[0] < 2], 2
    site = _tenpy_site(tenpy, _charges(h, parity) if conserve else {}, parity)
    ends = {"bc": "periodic", "bc_MPS": "infinite"} if sites is None else {"bc_MPS": "finite"}
    lattice = tenpy.models.lattice.Chain(count, site, **ends)
    model = tenpy.models.model.CouplingModel(lattice)
    for value, indices, steps in _entries(pieces, parity):
        names = [f"e{i}_{j}" for i, j in steps]
        if len(names) == 1:
            model.add_onsite_term(value, indices[0], names[0], category="onsite")
        else:
            signs = np.cumprod([parity[i] * parity[j] for i, j in steps[:-1]])
            strings = ["JW" if sign < 0 else "Id" for sign in signs]
            model.add_multi_coupling_term(value, indices, names, strings, category="terms")
    if not pieces:
        # TeNPy cannot build an operator without a term.
        site.add_op("zero", np.zeros((d, d)))
        model.add_onsite_term(1, 0, "zero")
    result = tenpy.models.model.MPOModel(lattice, model.calc_H_MPO(tol_zero=0))
    # NearestNeighborModel.from_MPOModel reads this, but MPOModel does not set it.
    result.explicit_plus_hc = False
    return result


def _charges(h: Hamiltonian, parity: np.ndarray) -> _Charges:
    found = {}
    for name, symmetry in h.symmetries.items():
        values = np.asarray(charges_on_site(symmetry))
        if not symmetry.reflects and not np.isnan(values).any():
            name, values = (f"2*{name}", 2 * values) if (values % 1).any() else (name, values)
            whole = values.astype(int)
            found[name] = symmetry.order or 1, whole % symmetry.order if symmetry.order else whole
    if _parity_weights(found, parity) is None:
        found["fermion_parity"] = 2, (parity < 0).astype(int)
    if not found:
        raise ValueError(
            "conserve=True needs a declared symmetry that is diagonal. Try "
            "h.with_symmetries(find_symmetries(h))."
        )
    return found


def _parity_weights(charges: _Charges, parity: np.ndarray) -> np.ndarray | None:
    """A 1 for each charge of a sum that is odd just on the odd states, if there is such a sum."""
    # Modulo an odd number, a charge is neither even nor odd.
    choices = [(0,) if modulus > 1 and modulus % 2 else (0, 1) for modulus, _ in charges.values()]
    values = np.reshape([own for _, own in charges.values()], (len(charges), len(parity)))
    sums = (np.array(weights, int) for weights in itertools.product(*choices))
    return next((w for w in sums if np.array_equal(w @ values % 2, parity < 0)), None)


def _tenpy_site(tenpy: Any, charges: _Charges, parity: np.ndarray) -> Any:
    d, arrays = len(parity), tenpy.linalg.np_conserved
    moduli, values = [own for own, _ in charges.values()], [own for _, own in charges.values()]
    info = arrays.ChargeInfo(moduli, list(charges))
    leg = arrays.LegCharge.from_qflat(info, np.reshape(values, (len(values), d)).T.astype(int))
    leg = leg if charges else arrays.LegCharge.from_trivial(d)
    units = {f"e{i}_{j}": np.outer(np.eye(d)[i], np.eye(d)[j]) for i, j in np.ndindex(d, d)}
    labels = [str(i) for i in range(d)]
    site = tenpy.networks.site.Site(leg, labels, bool(charges), JW=np.diag(parity), **units)
    site.need_JW_string |= {f"e{i}_{j}" for i, j in np.ndindex(d, d) if parity[i] != parity[j]}
    # With these, TeNPy applies the string of a single odd operator to a state.
    if (weights := _parity_weights(charges, parity)) is not None:
        site.charge_to_JW_parity = weights
    return site


def to_netket(
    h: Hamiltonian, sites: Size, *, periodic: Periodic = False, fermions: bool = False
) -> Any:
    """A NetKet ``LocalOperator`` on that patch, on a ``Fock`` space with n for our state n.

    Args:
        fermions: make a ``FermionOperator2nd`` on ``SpinOrbitalFermions`` instead, for sites with
            the states of `sites.Fermion` or `sites.Electron`.
    """
    d, netket = _states(h, periodic, fermions), package("netket")
    if fermions:
        modes, products = in_modes(h, sites, periodic)
        space = netket.hilbert.SpinOrbitalFermions(len(modes), s=0.5 if d > 2 else None)
        theirs = modes_of(space).ravel().tolist()
        constant = products.pop((), 0.0)
        named = [[(theirs[mode], int(creates)) for mode, creates in own] for own in products]
        weights, dtype = list(products.values()), h.terms[0].dtype
        return netket.operator.FermionOperator2nd(space, named, weights, constant, 0, dtype)
    patch, terms = on_patch(h, sites, periodic)
    pieces = pieces_of(patch, terms)
    return netket.operator.LocalOperator(
        netket.hilbert.Fock(n_max=d - 1, N=patch.sites),
        [piece.matrix for piece in pieces],
        [list(piece.sites) for piece in pieces],
        dtype=terms[0].dtype,
        mel_cutoff=NEGLIGIBLE * max(float(np.abs(term).max()) for term in terms),
    )


def _states(h: Hamiltonian, periodic: Periodic, fermions: bool) -> int:
    """Of a site. It raises unless ``h`` can be handed over."""
    require_one(h)
    if is_traced(h) or len(h.terms[0]) < 2:
        raise ValueError(
            "Only a concrete Hamiltonian with two or more states a site can be handed over."
        )
    if not all(np.isfinite(term).all() for term in h.terms):
        raise ValueError("This Hamiltonian holds NaN or infinity. See the status of its step.")
    closed = any(closed_directions(geometry_of(h), periodic))
    if fermions and parity_of(h) is None:
        raise ValueError("These sites hold no fermions. Drop fermions=True.")
    if not fermions and parity_of(h) is not None and (closed or h.lattice is not None):
        raise ValueError(
            "Fermions go over as spins, which needs an open chain. Pass fermions=True."
        )
    return len(h.terms[0])


def _entries(pieces: list[Piece], parity: np.ndarray) -> Iterator[tuple[Any, list[int], list[Any]]]:
    """Each entry that is not round-off: its value, its rising sites, and a matrix unit on each."""
    for piece in pieces:
        term = dense_on(piece, sites := sorted(piece.sites), parity)
        states = digits(len(parity), len(sites)).tolist()
        for row, column in np.argwhere(np.abs(term) > NEGLIGIBLE * np.abs(term).max()):
            steps = list(zip(states[row], states[column], strict=True))
            yield term[row, column].item(), sites, steps
