"""A single step, for users."""

import dataclasses

import jax
import jax.numpy as jnp

from .._description.blocking import blocking_of
from .._description.hamiltonian import Hamiltonian, Observables, prepared, waves_of
from .._description.operators import with_constant
from .._kernel.checks import raise_if_bad_input
from .._kernel.derivatives import distrust
from .._kernel.precision import full_precision, real_dtype
from .._kernel.status import first_problem, warn_unless_ok
from .feasibility import check_scheme
from .inputs import admitted, scaled
from .results import Renormalization
from .rules import Rules, schedule_of
from .scheme import Scheme
from .step import step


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
    result = dataclasses.replace(_renormalize(h, *schedule_of(scheme, real)), scheme=scheme)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


@jax.jit
@full_precision
def _renormalize(given: Hamiltonian, rules: Rules) -> Renormalization:
    h, status = admitted(given, (rules,))
    valid = status == 0
    constant, scale, h = scaled(h)
    new = step(h, waves_of(h), rules.in_units_of(scale), valid)
    blocking = blocking_of(h._geometry.lattice, rules.block)
    terms = with_constant(blocking.cells * constant, tuple(scale * t for t in new.h.terms))
    coarse = {name: wave.on_blocks(blocking.vectors) for name, wave in waves_of(h).items()}
    waves = tuple((name, tuple(w.turns.tolist()), w.period) for name, w in coarse.items())
    sizes = scale * new.diagnostics.term_sizes
    h, diagnostics = jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.nan),
        (
            dataclasses.replace(new.h, terms=terms, _waves=waves),
            dataclasses.replace(new.diagnostics, term_sizes=sizes),
        ),
    )
    h = distrust(h, given, ~(valid & new.smooth))
    return Renormalization(h, first_problem(status, new.status), new.whole, Scheme(), diagnostics)
