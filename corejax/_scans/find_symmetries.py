"""Find the symmetries that a model has at all its couplings."""

from typing import Any, cast

import jax
import numpy as np

from .._operators.charges import conserved
from .._operators.hamiltonian import Hamiltonian, cell_in, geometry_of, parity_of, prepared
from .._operators.mirror import candidate_signs
from .._operators.regrouping import regroup
from .._operators.symmetry import Symmetry, violation
from .._operators.terms import Terms, digits, without_constant
from .._runtime.precision import real_dtype, tolerances
from .._runtime.programs import program
from .._runtime.status import is_traced
from .grid import Family, as_grid


def find_symmetries(model: Hamiltonian | Family, grid: Any = None) -> dict[str, Symmetry]:
    """The symmetries of a Hamiltonian, or of a family at every point of a grid, by name.

    It finds every diagonal one: U(1) as "charge", "charge2", ... and Z_n as "z2", "z3", ...
    It also tries the "flip" that reverses the order of each site's states, their cyclic "shift",
    and a "reflection". The result is for `Hamiltonian.with_symmetries`. It cannot be traced.
    """
    real = real_dtype()
    if isinstance(model, Hamiltonian) != (grid is None):
        raise TypeError("Pass a Hamiltonian alone, or a family and a grid of its couplings.")
    if grid is None:
        h = jax.tree.map(lambda x: x[None], prepared(model, None, real))
    else:
        family = cast(Family, model)
        points = as_grid(grid, family)
        h = jax.vmap(lambda point: prepared(points.call(family, point), None, real))(
            points.points(np.arange(points.size))
        )
    if is_traced(h) or not all(np.isfinite(term).all() for term in h.terms):
        raise ValueError(
            "Symmetries are found from finite, concrete couplings. Call this outside jit."
        )

    terms = [np.array(t) for t in _tidied(h)]
    sizes = np.max([np.abs(term).max(axis=(1, 2)) for term in terms], axis=0)
    terms = [term / np.where(sizes > 0, sizes, 1)[:, None, None] for term in terms]
    noise = tolerances(real).input
    patterns = [np.abs(term).max(axis=0) > noise for term in terms]
    found = _diagonal(patterns, [len(shape) for shape in h.shapes])
    tried = _candidates(tuple(kind.size for kind in cell_in(h)))
    if h.lattice is not None:
        del tried["reflection"]
    # For fermions the others would have to respect the signs between sites.
    for name, candidates in tried.items() if parity_of(h) is None else ():
        for candidate in candidates:
            if _violations(candidate, tuple(terms)).max() <= noise:
                found[name] = candidate
                break
    return found


@program(derivative=False)
def _tidied(batch: Hamiltonian) -> Terms:
    def tidy(h: Hamiltonian) -> Terms:
        return regroup(geometry_of(h), without_constant(h.terms)[1], parity_of(h))

    return jax.vmap(tidy)(batch)


@program(derivative=False)
def _violations(symmetry: Symmetry, batch: Any) -> jax.Array:
    return jax.vmap(violation, (None, 0))(symmetry, batch)


def _candidates(cell: tuple[int, ...]) -> dict[str, list[Symmetry]]:
    d = int(np.prod(cell))
    one, states = np.eye(d), np.arange(d).reshape(cell)
    turns = [one] + ([one[states.T.ravel()]] if len(cell) > 1 and cell == cell[::-1] else [])
    mirrors = turns + [np.diag(signs).astype(float) for signs in candidate_signs(d)[1:]]
    shifts = [Symmetry.cyclic(np.roll(one, 1, axis=0), d)] if cell == (d,) and d > 2 else []
    return {
        "flip": [Symmetry.cyclic(one[::-1], 2)],
        "shift": shifts,
        "reflection": [Symmetry.reflection(unitary) for unitary in mirrors],
    }


def _diagonal(patterns: list[np.ndarray], sizes: list[int]) -> dict[str, Symmetry]:
    """Each entry changes how many sites are in each state; a charge must not notice any change."""
    d = len(patterns[0])
    changes = set()
    for sites, pattern in zip(sizes, patterns, strict=True):
        counts = (digits(d, sites)[..., None] == np.arange(1, d)).sum(axis=1)
        rows, columns = np.nonzero(pattern)
        changes |= set(map(tuple, (counts[rows] - counts[columns]).tolist()))
    orders, charges = conserved(np.array([*sorted(changes), (d - 1) * [0]], int))
    found: dict[str, Symmetry] = {}
    for order, column in zip(orders, charges, strict=True):
        charge = np.append(0, column).astype(int)
        stem = f"z{order}" if order else "charge"
        count = sum(symmetry.order == order for symmetry in found.values())
        name = stem + ("_" * bool(order) + str(count + 1) if count else "")
        if order:
            phases = np.real_if_close(np.exp(2j * np.pi * (charge % order) / order))
            found[name] = Symmetry.cyclic(np.diag(phases), order)
        else:
            # Centred and falling, so that for a spin it is Sz.
            centred = (charge.max() + charge.min()) / 2 - charge
            found[name] = Symmetry.u1(np.diag(centred if centred[0] >= centred[-1] else -centred))
    return found
