"""A single step, for users."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._lattices.blocking import Blocking, blocking_of
from .._lattices.lattice import Geometry
from .._operators.ends import Ends
from .._operators.hamiltonian import Hamiltonian, Observables, prepared, waves_of
from .._operators.terms import Terms, largest_entry, spread, with_constant
from .._runtime.checks import raise_if_bad_input
from .._runtime.precision import full_precision, real_dtype, tolerances
from .._runtime.status import first_problem, warn_unless_ok
from .feasibility import check_scheme
from .inputs import admitted, scaled
from .result import Renormalization
from .scheme import Scheme
from .step import step
from .traced_scheme import Rules, schedule_of


def renormalize(
    hamiltonian: Hamiltonian,
    scheme: Scheme,
    *,
    observables: Observables | None = None,
    precision: str | None = None,
) -> Renormalization:
    """Replace each block by one site of ``scheme.keep`` states.

    The new Hamiltonian has terms on up to ``scheme.range`` sites, in the old units and with
    its constant. Its energy per site is the old energy per block.

    Args:
        observables: more observables, as in `Hamiltonian.chain`.
        precision: "float32" or "float64"; by default the widest that JAX allows.
    """
    real = real_dtype(precision)
    h = prepared(hamiltonian, observables, real)
    check_scheme(h, scheme, iterated=False)
    result = _renormalize(h, _ends_of(hamiltonian, h), *schedule_of(scheme, real))
    result = dataclasses.replace(result, scheme=scheme)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


def _ends_of(given: Hamiltonian, h: Hamiltonian) -> Ends:
    """In one form for every input, so that all share a compiled step."""
    if given._ends is None:
        zeros = tuple(np.zeros(term.shape, term.dtype) for term in h.terms)
        return Ends(zeros, jnp.asarray(not given._had_ends.value))
    pairs = zip(given._ends.terms, h.terms, strict=True)
    return given._ends._replace(terms=tuple(end.astype(term.dtype) for end, term in pairs))


@jax.jit
@full_precision
def _renormalize(given: Hamiltonian, ends: Ends, rules: Rules) -> Renormalization:
    h, status = admitted(given, (rules,))
    valid = status == 0
    regrouped = h.terms
    constant, scale, h = scaled(h)
    new = step(h, waves_of(h), rules.in_units_of(scale), valid)
    blocking = blocking_of(h._geometry.lattice, rules.block)
    terms = with_constant(blocking.cells * constant, tuple(scale * t for t in new.h.terms))
    coarse = {name: wave.on_blocks(blocking.vectors) for name, wave in waves_of(h).items()}
    waves = tuple((name, tuple(w.turns.tolist()), w.period) for name, w in coarse.items())
    sizes = scale * new.diagnostics.term_sizes
    written = tuple(term + end for term, end in zip(given.terms, ends.terms, strict=True))
    moved = _moved_constants(h._geometry, written, blocking, new.h)
    moved = tuple(scale * own + more for own, more in zip(new.moved, moved, strict=True))
    exact = ends.exact & _differ_by_constants(written, regrouped)
    h, moved, diagnostics = jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.nan),
        (
            dataclasses.replace(new.h, terms=terms, _waves=waves),
            moved,
            dataclasses.replace(new.diagnostics, term_sizes=sizes),
        ),
    )
    h, moved = distrust((h, moved), given, ~(valid & new.smooth))
    status = first_problem(status, new.status)
    return Renormalization(h, status, new.whole, Scheme(), diagnostics, Ends(moved, exact))


def _moved_constants(
    geometry: Geometry, written: Terms, blocking: Blocking, new: Hamiltonian
) -> Terms:
    """The constant of each term, back on the blocks that it touches from the single block."""
    shapes = new._geometry.first(len(new.terms))
    copies = np.zeros((len(shapes), len(written)), new.terms[0].real.dtype)
    for number, shape in enumerate(geometry.first(len(written))):
        for blocks in filter(shapes.__contains__, blocking.touched(shape)):
            copies[shapes.index(blocks), number] += 1
            copies[0, number] -= 1
    constants = copies @ jnp.stack([jnp.trace(term).real / len(term) for term in written])
    return tuple(
        c * jnp.eye(len(t), dtype=t.dtype) for c, t in zip(constants, new.terms, strict=True)
    )


def _differ_by_constants(first: Terms, second: Terms) -> Array:
    difference = spread(tuple(a - b for a, b in zip(first, second, strict=True)))
    round_off = 16 * jnp.finfo(difference.dtype).eps * largest_entry(lax.stop_gradient(first))
    return ~(difference > tolerances(difference.dtype).input * spread(first) + round_off)
