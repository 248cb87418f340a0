"""The infinite-state truncation of a boson chain: each block keeps its softest oscillator.

Normal modes take the place of eigenstates, so a cluster of r blocks costs a matrix of
r * block rows, which the usual contraction reduces to r.
"""

import dataclasses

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
from .clusters import Contracted, connected, iterated, nested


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

    _messages = {
        Status.NOT_DETERMINED: (
            "exact=True needs the softest modes at |k| < π/block; use exact=False"
        )
    }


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
        require_cluster(chain, block, range)
    with doing("bosons.renormalize"):
        result = _renormalize(block, range, steps, bool(exact), chain)
    raise_if_bad_input(result.status, "chain")
    warn_unless_ok(result)
    return result


def cluster_energies(field: BosonChain, block: int, reach: int) -> tuple[Array, Array]:
    """Of the open chains of 1 to ``reach`` blocks; and a status."""
    onsite = 2 * field.couplings[0]

    def energy(matrix: Array, inside: Array) -> Array:
        # The sites beyond the end become lone oscillators.
        whole = _zero_point_energy(matrix + jnp.diag(jnp.where(inside, 0, onsite)))
        return whole + jnp.where(inside, field.constant, -jnp.sqrt(onsite) / 2).sum()

    return nested(energy, potential_matrix(field.couplings, block * reach), reach), chain_status(
        field
    )


def require_cluster(chain: BosonChain, block: int, reach: int) -> None:
    check_reach(len(checked(chain).couplings), block, reach)
    require_room(block * reach, chain.couplings.dtype, "The cluster", "Lower block or range.")


def _zero_point_energy(potential: Array) -> Array:
    """Half the sum of the frequencies."""
    return jnp.trace(square_root(potential)) / 2


@program(static=4)
def _renormalize(
    block: int, reach: int, steps: int, exact: bool, chain: BosonChain
) -> BosonRenormalization:
    def step(couplings: Array) -> Contracted:
        new, released, status = (_exact_step if exact else _step)(couplings, block, reach)
        return new, released, first_problem(status, chain_status(BosonChain(new, released)))

    start = chain.couplings, chain.constant, chain_status(chain)
    history, constants, status = iterated(step, start, block, reach, steps)
    new = BosonChain(history[-1], constants[-1])
    energy = new.energy * float(block) ** -steps * jnp.where(status == Status.UNSTABLE, jnp.nan, 1)
    return BosonRenormalization(new, history, energy, status)


def _step(couplings: Array, block: int, reach: int) -> Contracted:
    """The new couplings, the zero-point energy of the discarded modes, and a status."""
    # The on-site term shifts every ω² alike. It stays out, as it would drown the rest in a flow.
    onsite, bonds = couplings[0], couplings.at[0].set(0)
    degeneracy = tolerances(couplings.dtype).degeneracy
    inside = potential_matrix(bonds, block)
    softest = eigenbasis(inside, degeneracy)[:, :1]
    levels = jnp.linalg.eigvalsh(lax.stop_gradient(inside))
    size = jnp.abs(bonds).max()
    cut = (size > 0) & jnp.any(levels[1:2] - levels[0] <= degeneracy * size)

    def contract(blocks: int) -> Contracted:
        whole = potential_matrix(bonds, blocks * block)
        kept = jnp.kron(jnp.eye(blocks, dtype=whole.dtype), softest)
        found = contract_checked(whole, kept, (), jnp.int32(0), DEFAULT_MIN_OVERLAP)
        before, after = (
            _zero_point_energy(m + 2 * onsite * jnp.eye(len(m), dtype=m.dtype))
            for m in (whole, found.hamiltonian)
        )
        status = first_problem(flag(cut, Status.CUT_MULTIPLET), found.status)
        return found.hamiltonian, before - after, status

    new, released, status = connected(contract, reach, size > 0)
    return new.ravel().at[0].divide(2).at[0].add(onsite), released, status


def _exact_step(couplings: Array, block: int, reach: int) -> Contracted:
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
