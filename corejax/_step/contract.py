"""The contraction of one cluster: the limit t -> infinity of the paper's first equation."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernel.derivatives import distrust
from .._kernel.eigensolver import solve_dense
from .._kernel.remnants import dress, find_remnants
from .._runtime.checks import (
    as_matrix,
    hermitian_part,
    hermitian_statuses,
    raise_if_bad_input,
    require_square,
)
from .._runtime.diagnostics import Diagnostics
from .._runtime.memory import require_room
from .._runtime.precision import cast, real_dtype, tolerances
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, is_bad_input, warn_unless_ok

DEFAULT_MIN_OVERLAP = 0.2


def check_min_overlap(min_overlap: Any) -> None:
    if not isinstance(min_overlap, numbers.Real) or not 0 < float(min_overlap) < 1:
        raise ValueError(
            f"min_overlap must be a plain number above 0 and below 1, not {min_overlap!r}. "
            f"The default is {DEFAULT_MIN_OVERLAP}; 1e-8 comes close to the paper's rule."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Contraction(Reported):
    """The result of `contract`, for N states of which m are kept.

    Attributes:
        hamiltonian: (m, m), the renormalized Hamiltonian in the basis of the kept states.
        energies: (m,), its eigenvalues, rising: those of the remnant states.
        operators: each operator renormalized, (m, m).
        remnant: (N, m), a remnant state a column, in the order of ``energies``.
        triangulation: (m, m), the paper's S: ``hamiltonian = S† diag(energies) S``.
        overlaps: (m,), the overlap of each remnant state with its triangulated state.
        status: a `Status` value.
        diagnostics: the two overlaps of `Diagnostics`; its other fields are NaN.
    """

    hamiltonian: Array
    energies: Array
    operators: tuple[Array, ...]
    remnant: Array
    triangulation: Array
    overlaps: Array
    status: Array
    diagnostics: Diagnostics


def contract(
    hamiltonian: Any,
    kept: Any,
    operators: Sequence[Any] = (),
    *,
    min_overlap: float = DEFAULT_MIN_OVERLAP,
    precision: str | None = None,
) -> Contraction:
    """Contract kept states onto the eigenstates of a cluster.

    Args:
        hamiltonian: (N, N), Hermitian, real or complex.
        kept: (N, m), orthonormal columns.
        operators: (N, N) matrices to renormalize as well.
        min_overlap: an eigenstate is missed if its overlap with the kept states that are
            still free is below this amplitude.
        precision: "float32" or "float64"; by default the widest that JAX allows.
    """
    check_min_overlap(min_overlap)
    real = real_dtype(precision)
    h, kept = as_matrix(hamiltonian, "hamiltonian"), as_matrix(kept, "kept")
    require_square(h, "hamiltonian")
    if kept.shape[0] != len(h) or kept.shape[1] > len(h):
        raise ValueError(
            f"kept has shape {kept.shape}, but must be ({len(h)}, m) with m at most {len(h)}: "
            "one kept state a column."
        )
    if not isinstance(operators, list | tuple):
        raise TypeError("operators must be a list of matrices; write [operator] for one.")
    operators = [as_matrix(o, f"operators[{i}]") for i, o in enumerate(operators)]
    for i, operator in enumerate(operators):
        require_square(operator, f"operators[{i}]", len(h), ", like the Hamiltonian")
    dtype = jnp.result_type(real, *(1j for m in (h, kept) if jnp.iscomplexobj(m)))
    require_room(len(h), dtype, "The cluster", "Use a smaller one.")

    statuses = _input_statuses(h, kept, operators)
    for name, status in zip(("hamiltonian", "kept", "operators"), statuses, strict=True):
        raise_if_bad_input(status, name)
    result = doing("contract")(contract_checked)(
        jnp.asarray(h, dtype),
        jnp.asarray(kept, dtype),
        tuple(cast(o, real) for o in operators),
        first_problem(*statuses),
        real.type(min_overlap),
    )
    warn_unless_ok(result)
    return result


@program(derivative=False)
def _input_statuses(h: Array, kept: Array, operators: list[Array]) -> tuple[Array, Array, Array]:
    error = jnp.abs(kept.conj().T @ kept - jnp.eye(kept.shape[1], dtype=kept.dtype)).max()
    kept_status = first_problem(
        flag(~jnp.isfinite(kept).all(), Status.NOT_FINITE),
        flag(error > tolerances(kept.dtype).input, Status.NOT_ORTHONORMAL),
    )
    finite = jnp.array([jnp.isfinite(o).all() for o in operators], bool).all()
    return hermitian_statuses([h])[0], kept_status, flag(~finite, Status.NOT_FINITE)


@program()
def contract_checked(
    h: Array, kept: Array, operators: tuple[Array, ...], status: Array, min_overlap: Any
) -> Contraction:
    n, m = kept.shape
    inputs, bad = (h, kept, operators), is_bad_input(status)
    h = jnp.where(bad, 0, hermitian_part(h))
    offset = lax.stop_gradient(jnp.diagonal(h).real.mean())
    h = h - offset * jnp.eye(n, dtype=h.dtype)
    scale = lax.stop_gradient(jnp.abs(h).max())
    scale = jnp.where(scale > 0, scale, 1)
    h = h / scale

    spectrum = solve_dense(lax.stop_gradient(h))
    found = find_remnants(spectrum, lax.stop_gradient(kept), min_overlap)
    dressed, remnant, triangulated = dress(jnp.matmul, h, kept, found)
    smooth, levels = found.smooth, found.levels.groups
    renormalized = scale * hermitian_part(dressed.conj().T @ (h @ dressed))
    energies = scale * jnp.sum(remnant.conj() * (h @ remnant), axis=0).real + offset

    def finish(x: Array, differentiable: Array) -> Array:
        return distrust(jnp.where(bad, jnp.nan, x), inputs, bad | ~differentiable)

    # Single states of a degenerate level have no derivative, though their sum has.
    simple = smooth & jnp.all((levels[:, None] == levels).sum(axis=0) == 1)
    overlaps = jnp.diagonal(triangulated.conj().T @ kept.conj().T @ remnant).real
    # An eigenvector's phase is the solver's choice; tie it to its triangulated state.
    pivot = triangulated[jnp.argmax(jnp.abs(triangulated), axis=0), jnp.arange(m)]
    phase = pivot.conj() / jnp.abs(pivot)
    order = jnp.argsort(levels)
    return Contraction(
        hamiltonian=finish(renormalized + offset * jnp.eye(m, dtype=h.dtype), smooth),
        energies=finish(energies[order], simple),
        operators=tuple(finish(dressed.conj().T @ (o @ dressed), smooth) for o in operators),
        remnant=finish((remnant * phase)[:, order], simple),
        triangulation=finish((triangulated * phase).conj().T[order], simple),
        overlaps=finish(overlaps[order], simple),
        status=first_problem(status, flag(found.overlaps.min() < min_overlap, Status.WEAK_OVERLAP)),
        diagnostics=Diagnostics(
            smallest_accepted=jnp.where(bad, jnp.nan, found.overlaps.min()),
            largest_refused=jnp.where(bad, jnp.nan, found.refused),
            cut_spacing=jnp.full_like(scale, jnp.nan),
            term_sizes=jnp.full(1, jnp.nan, scale.dtype),
        ),
    )
