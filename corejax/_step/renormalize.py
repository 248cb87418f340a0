"""A single step, for users."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._lattices.blocking import Blocking, sites_in_block
from .._lattices.lattice import Geometry
from .._operators.ends import Ends
from .._operators.hamiltonian import (
    Hamiltonian,
    Observables,
    cell_in,
    ends_of,
    geometry_of,
    on_new_sites,
    parity_of,
    prepared,
    waves_of,
    with_only,
    with_waves,
)
from .._operators.terms import Terms, largest_entry, on_single_sites, spread, times
from .._runtime.checks import raise_if_bad_input
from .._runtime.devices import cpu_device
from .._runtime.precision import real_dtype, tolerances
from .._runtime.programs import driver, is_staged, program
from .._runtime.progress import doing
from .._runtime.status import first_problem, is_traced, warn_unless_ok
from .check import Origin
from .dropped import after, dropped_by
from .feasibility import check_scheme
from .inputs import Scaled, admitted, scaled
from .observables import Observable, observables_of
from .result import Renormalization, model_of, with_verdict, without_observables, without_verdict
from .scheme import Scheme
from .step import Step, step, tiling_of
from .tiling import Tiling
from .traced_scheme import TracedScheme, schedule_of


def renormalize(
    hamiltonian: Hamiltonian | Renormalization,
    scheme: Scheme,
    *,
    observables: Observables | None = None,
    precision: str | None = None,
    check: bool | Literal["always"] = True,
) -> Renormalization:
    """Replace each block by one site of ``scheme.keep`` states.

    The new Hamiltonian has terms on up to ``scheme.range`` sites, in the old units and with
    its constant. Its energy per site is the old energy per block; `solve` of the whole result
    gives it per original site.

    Args:
        hamiltonian: or the result of an earlier step, whose status, error and sites carry over.
        observables: more observables, as in `Hamiltonian.chain`.
        precision: "float32" or "float64"; by default the widest that JAX allows.
        check: hold the new model against the old on a patch, and flag it if it is overbound. If
            this is False, and under ``jit``, ``grad`` or ``vmap``, that waits until the result's
            ``check`` is read or its model is solved. With "always" it runs under those too, on the
            host, and takes about a second at each call.
    """
    if check not in (True, False, "always"):
        raise ValueError(f"check must be True, False or 'always', not {check!r}.")
    if check == "always" and is_staged():
        cpu_device("Under jit, check='always'")
    real = real_dtype(precision)
    given, sites = model_of(hamiltonian)
    h = prepared(given, observables, real)
    check_scheme(h, scheme, iterated=False)
    with doing("renormalize"):
        result = stepped(h, scheme, given, sites)
    if isinstance(hamiltonian, Renormalization):
        assert result._dropped is not None
        status = first_problem(
            without_verdict(hamiltonian.status), result.status, hamiltonian.status
        )
        dropped = after(hamiltonian._dropped, result._dropped)
        earlier = without_observables(hamiltonian, observables or ())
        result = dataclasses.replace(result, status=status, _dropped=dropped, _earlier=earlier)
    raise_if_bad_input(result.status, "hamiltonian")
    is_checked_now = check == "always" if is_traced(result) else check and result.ok
    if is_checked_now:
        result = with_verdict(result)
    warn_unless_ok(result)
    return result


def stepped(
    h: Hamiltonian, scheme: Scheme, given: Hamiltonian, sites: int | None = None
) -> Renormalization:
    """`renormalize` without its check, which neither raises nor warns.

    ``h`` was prepared from the one ``given``. After a step, each site stands for ``sites``.
    """
    result = _renormalize(h, _ends_of(given, h), *schedule_of(scheme, h.terms[0].real.dtype))
    each = sites_in_block(geometry_of(h).lattice, scheme.block)
    return dataclasses.replace(result, scheme=scheme, _sites=each * (sites or len(cell_in(h))))


def _ends_of(given: Hamiltonian, h: Hamiltonian) -> Ends:
    """In one form for every input, so that all share their programs."""
    ends, had = ends_of(given)
    if ends is None:
        zeros = tuple(np.zeros(term.shape, term.dtype) for term in h.terms)
        return Ends(zeros, np.bool_(not had.value))
    pairs = zip(ends.terms, h.terms, strict=True)
    return ends._replace(terms=tuple(end.astype(term.dtype) for end, term in pairs))


class _Start(NamedTuple):
    scaled: Scaled
    observables: dict[str, Observable]
    regrouped: Terms
    status: Array
    valid: Array


@driver()
def _renormalize(given: Hamiltonian, ends: Ends, scheme: TracedScheme) -> Renormalization:
    start = _started(given, scheme)
    _, scale, h = start.scaled
    found = step(h, start.observables, scheme, scale, start.valid)
    tiling = tiling_of(h, start.observables, scheme)
    return _finished(tiling, given, ends, start, *found)


@program()
def _started(given: Hamiltonian, scheme: TracedScheme) -> _Start:
    h, status = admitted(given, (scheme,))
    return _Start(scaled(with_only(h)), observables_of(h), h.terms, status, status == 0)


@program(static=1)
def _finished(
    tiling: Tiling,
    given: Hamiltonian,
    ends: Ends,
    start: _Start,
    new: Step,
    observables: dict[str, Observable],
    connected: dict[str, Terms],
) -> Renormalization:
    """In the units of the input, and with its constant."""
    constant, scale = start.scaled.constant, lax.stop_gradient(start.scaled.scale)
    blocking = tiling.blocking
    own = (
        blocking.cells / blocking.count * constant * np.eye(len(new.h.terms[0]), dtype=scale.dtype)
    )
    h = dataclasses.replace(
        new.h,
        terms=on_single_sites(own, times(scale, new.h.terms), blocking.count),
        observables={n: tuple(blocking.cells * t for t in o.terms) for n, o in observables.items()},
    )
    h = with_waves(h, {n: wave.on_blocks(blocking.vectors) for n, wave in waves_of(given).items()})
    written = tuple(term + end for term, end in zip(given.terms, ends.terms, strict=True))
    moved = _moved_constants(geometry_of(given), written, blocking, h)
    moved = tuple(scale * own + more for own, more in zip(new.moved, moved, strict=True))
    exact = ends.exact & _differ_by_constants(written, start.regrouped)
    seen = lax.stop_gradient(new.diagnostics)
    seen = dataclasses.replace(seen, term_sizes=scale * seen.term_sizes)
    h, moved, seen = jax.tree.map(lambda x: jnp.where(start.valid, x, jnp.nan), (h, moved, seen))
    h, moved = distrust((h, moved), given, ~(start.valid & new.smooth))
    status = first_problem(start.status, new.status)
    ends, connected = Ends(moved, exact), lax.stop_gradient(connected)
    dropped = dropped_by([own.patch for own in tiling.expansion.blocks], given, new.kept)
    origin = lax.stop_gradient(_origin(given, written, start, new))
    return Renormalization(
        h, status, new.whole, Scheme(), seen, ends, 0, connected, dropped, origin
    )


def _origin(given: Hamiltonian, written: Terms, start: _Start, new: Step) -> Origin:
    """Each term gets its constant as it was written, like those of the new model."""
    used = start.scaled
    pairs = zip(used.h.terms, written, strict=True)
    terms = tuple(
        used.scale * own + jnp.trace(x).real / len(x) * np.eye(len(x), dtype=own.dtype)
        for own, x in pairs
    )
    model = on_new_sites(geometry_of(given), terms, {}, parity_of(used.h))
    observables = {name: own.terms for name, own in start.observables.items()}
    model = with_waves(dataclasses.replace(model, observables=observables), waves_of(given))
    return Origin(model, new.kept, used.scale * new.couplings)


def _moved_constants(
    geometry: Geometry, written: Terms, blocking: Blocking, new: Hamiltonian
) -> Terms:
    """The constant of each term, back on the blocks that it touches from the single block."""
    shapes = geometry_of(new).first(len(new.terms))
    copies = np.zeros((len(shapes), len(written)), new.terms[0].real.dtype)
    for number, shape in enumerate(geometry.first(len(written))):
        for blocks in filter(shapes.__contains__, blocking.touched(shape)):
            copies[shapes.index(blocks), number] += 1
            copies[: blocking.count, number] -= 1 / blocking.count
    constants = copies @ jnp.stack([jnp.trace(term).real / len(term) for term in written])
    return tuple(
        c * jnp.eye(len(t), dtype=t.dtype) for c, t in zip(constants, new.terms, strict=True)
    )


def _differ_by_constants(first: Terms, second: Terms) -> Array:
    difference = spread(tuple(a - b for a, b in zip(first, second, strict=True)))
    round_off = 16 * jnp.finfo(difference.dtype).eps * largest_entry(lax.stop_gradient(first))
    return ~(difference > tolerances(difference.dtype).input * spread(first) + round_off)
