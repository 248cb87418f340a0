"""The infinite-state truncation of a boson chain: each block keeps its softest oscillator.

Normal modes take the place of eigenstates, so a cluster of r blocks costs a matrix of
r * block rows, which the usual contraction reduces to r.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import eigenbasis, square_root
from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.memory import require_room
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, warn_unless_ok
from .._step.contract import DEFAULT_MIN_OVERLAP, contract_checked
from .._step.feasibility import check_reach
from .boson_chain import BosonChain, chain_status, checked, momenta, potential_matrix


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BosonRenormalization(Reported):
    """The result of `bosons.renormalize`.

    Attributes:
        chain: the renormalized chain. Its couplings are given even if it is ``UNSTABLE``.
        history: (steps, range), its couplings after 1, 2, ... steps.
        energy: the ground-state energy of that chain per original site; NaN if any was unstable.
        status: a `Status` value.
    """

    chain: BosonChain
    history: Array
    energy: Array
    status: Array

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        if pick(self.status) == Status.NOT_DETERMINED:
            return "exact=True needs the softest modes at |k| < π/block; use exact=False"
        return super()._describe(pick)


def renormalize(
    chain: BosonChain, block: int, range: int, *, steps: int = 1, exact: bool = False
) -> BosonRenormalization:
    """Replace each block by its softest normal mode, with all its excited states.

    Args:
        block: sites in a block.
        range: blocks in the largest cluster; the new chain has as many couplings.
        steps: how often to do so.
        exact: take the couplings of infinitely large clusters, and cut them off at ``range``.
    """
    chain = checked(chain)
    sizes = map(positive_integer, (block, range, steps), ("block", "range", "steps"))
    block, range, steps = sizes
    if not exact:
        check_reach(len(chain.couplings), block, range)
        require_room(block * range, chain.couplings.dtype, "The cluster", "Lower block or range.")
    with doing("bosons.renormalize"):
        result = _renormalize(block, range, steps, bool(exact), chain)
    raise_if_bad_input(result.status, "chain")
    warn_unless_ok(result)
    return result


def zero_point_energy(potential: Array) -> Array:
    """Half the sum of the frequencies."""
    return jnp.trace(square_root(potential)) / 2


@program(static=4)
def _renormalize(
    block: int, reach: int, steps: int, exact: bool, chain: BosonChain
) -> BosonRenormalization:
    length = max(reach, len(chain.couplings))

    def padded(couplings: Array) -> Array:
        return jnp.pad(couplings, (0, length - len(couplings)))

    def advance(carry: Any, _: None) -> tuple[Any, Array]:
        couplings, constant, status = carry
        new, released, problem = (_exact_step if exact else _step)(couplings, block, reach)
        status = first_problem(status, problem, chain_status(BosonChain(new, constant)))
        return (padded(new), block * constant + released, status), new

    start = padded(chain.couplings), chain.constant, chain_status(chain)
    (_, constant, status), history = lax.scan(advance, start, length=steps)
    new = BosonChain(history[-1], constant)
    energy = new.energy * float(block) ** -steps * jnp.where(status == Status.UNSTABLE, jnp.nan, 1)
    return BosonRenormalization(new, history, energy, status)


def _step(couplings: Array, block: int, reach: int) -> tuple[Array, Array, Array]:
    """The new couplings, the zero-point energy of the discarded modes, and a status."""
    # The on-site term shifts every ω² alike. It stays out, as it would drown the rest in a flow.
    onsite, bonds = couplings[0], couplings.at[0].set(0)
    degeneracy = tolerances(couplings.dtype).degeneracy
    inside = potential_matrix(bonds, block)
    softest = eigenbasis(inside, degeneracy)[:, :1]
    levels = jnp.linalg.eigvalsh(lax.stop_gradient(inside))
    size = jnp.abs(bonds).max()
    cut = (size > 0) & jnp.any(levels[1:2] - levels[0] <= degeneracy * size)
    status = first_problem(
        flag((reach == 1) & (size > 0), Status.TERMS_DROPPED), flag(cut, Status.CUT_MULTIPLET)
    )

    # On a chain, the connected terms up to range r add up to cluster r less cluster r - 1.
    new, released = jnp.zeros(reach, couplings.dtype).at[0].set(onsite), jnp.zeros_like(onsite)
    for blocks, sign in ((reach, 1), (reach - 1, -1))[:reach]:
        whole = potential_matrix(bonds, blocks * block)
        kept = jnp.kron(jnp.eye(blocks, dtype=whole.dtype), softest)
        found = contract_checked(whole, kept, (), jnp.int32(0), DEFAULT_MIN_OVERLAP)
        distance = np.abs(np.arange(blocks)[:, None] - np.arange(blocks))
        new = new.at[distance].add(sign * found.hamiltonian / 2)
        before, after = (
            zero_point_energy(m + 2 * onsite * jnp.eye(len(m), dtype=m.dtype))
            for m in (whole, found.hamiltonian)
        )
        released += sign * (before - after)
        status = first_problem(status, found.status)
    return new, released, status


def _exact_step(couplings: Array, block: int, reach: int) -> tuple[Array, Array, Array]:
    """As `_step`, for infinitely large clusters: the new ω(k) is the old ω(k / block)."""
    old, new = np.arange(len(couplings)) / block, np.arange(reach)[:, None]
    weights = (np.sinc(old - new) + np.sinc(old + new)) / np.where(new == 0, 2, 1)
    field = BosonChain(couplings, jnp.zeros_like(couplings[0]))
    k, share = momenta(field)
    soft, hard = (field.frequency_squared(x) for x in (k / block, np.pi - k * (1 - 1 / block)))
    released = (block - 1) * jnp.sum(share * jnp.sqrt(hard)) / 2 if block > 1 else field.constant
    slack = tolerances(couplings.dtype).degeneracy * jnp.abs(couplings).max()
    mixed = (block > 1) & (soft.max() > hard.min() + slack)
    result = jnp.where(mixed, jnp.nan, weights.astype(couplings.dtype) @ couplings)
    return result, released, flag(mixed, Status.NOT_DETERMINED)
