"""A single step, for users."""

import jax
import jax.numpy as jnp

from .._description.hamiltonian import Hamiltonian, Observables, prepared
from .._description.operators import with_constant
from .._kernel.checks import raise_if_bad_input
from .._kernel.derivatives import distrust
from .._kernel.precision import full_precision, real_dtype
from .._kernel.status import first_problem, warn_unless_ok
from .results import Renormalization
from .scheme import Scheme, check_scheme
from .step import admitted, scaled, step


def renormalize(
    hamiltonian: Hamiltonian,
    scheme: Scheme,
    *,
    observables: Observables | None = None,
    precision: str | None = None,
) -> Renormalization:
    """Replace each block by one site of ``scheme.keep`` states.

    The new Hamiltonian has terms on 1 to ``scheme.range`` sites, in the old units and with
    its constant. Its energy per site is the old energy per block.

    Args:
        observables: more observables, as in `Hamiltonian.chain`.
        precision: "float32" or "float64"; by default the widest that JAX allows.
    """
    h = prepared(hamiltonian, observables, real_dtype(precision))
    check_scheme(h, scheme, iterated=False)
    result = _renormalize(h, scheme)
    raise_if_bad_input(result.status, "hamiltonian")
    warn_unless_ok(result)
    return result


@jax.jit(static_argnums=1)
@full_precision
def _renormalize(given: Hamiltonian, scheme: Scheme) -> Renormalization:
    h, status = admitted(given, scheme)
    valid = status == 0
    constant, scale, h = scaled(h)
    new = step(h, scheme, valid)
    terms = with_constant(scheme.block * constant, tuple(scale * t for t in new.h.terms))
    h = jax.tree.map(lambda t: jnp.where(valid, t, jnp.nan), Hamiltonian(terms, new.h.observables))
    h = distrust(h, given, ~(valid & new.smooth))
    return Renormalization(h, first_problem(status, new.status), new.whole, scheme)
