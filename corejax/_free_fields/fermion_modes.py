"""The step of a fermion chain: a block keeps its softest modes, and the others stay full or empty.

The contraction of the kept Fock space is then quadratic again, and follows from single modes.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernel.derivatives import eigenbasis, square_root
from .._runtime.checks import hermitian_part, positive_integer, raise_if_bad_input
from .._runtime.memory import require_room
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.progress import doing
from .._runtime.status import Reported, Status, first_problem, flag, warn_unless_ok
from .._step.feasibility import check_reach
from .clusters import Contracted, connected, iterated, nested, on_chain
from .fermi_sea import sea_energy
from .fermion_chain import FermionChain, chain_status, checked, from_one_body, one_body

_RESEMBLANCE = 0.1
"""The kept modes must overlap so much with uniform ones, for those to name their components."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FermionRenormalization(Reported):
    """The result of `fermions.renormalize`.

    Attributes:
        chain: the renormalized chain.
        history: the chains after 1, 2, ... steps, as one with a first axis over the steps.
        energy: the ground-state energy of ``chain`` per original site.
        status: a `Status` value.
    """

    chain: FermionChain
    history: FermionChain
    energy: Array
    status: Array

    _messages = {
        Status.CUT_MULTIPLET: (
            "a kept mode is as soft as one that is not; change block, or lower steps"
        ),
        Status.WEAK_OVERLAP: (
            "a cluster's modes miss those of its blocks; change block, or lower steps"
        ),
    }


def renormalize(
    chain: FermionChain, block: int, range: int, *, steps: int = 1
) -> FermionRenormalization:
    """Replace each block by its n modes nearest to zero energy, where a site has n.

    Args:
        block: sites in a block.
        range: blocks in the largest cluster; the new chain has as many couplings.
        steps: how often to do so.
    """
    block, range, steps = map(positive_integer, (block, range, steps), ("block", "range", "steps"))
    require_cluster(chain, block, range)
    result = doing("fermions.renormalize")(_renormalize)(block, range, steps, chain)
    raise_if_bad_input(result.status, "chain")
    warn_unless_ok(result)
    return result


def cluster_energies(field: FermionChain, block: int, reach: int) -> tuple[Array, Array]:
    """Of the open chains of 1 to ``reach`` blocks; and a status."""
    couplings, constant, share = one_body(field)
    seas = nested(lambda matrix, _: sea_energy(matrix), on_chain(couplings, block * reach), reach)
    sites = block * np.arange(1, reach + 1, dtype=seas.dtype)
    return share * seas + sites * constant, chain_status(field)


def require_cluster(chain: FermionChain, block: int, reach: int) -> None:
    check_reach(len(checked(chain).hopping), block, reach)
    rows = block * reach * chain.hopping.shape[1] * (1 if chain.pairing is None else 2)
    require_room(rows, chain.hopping.dtype, "The cluster", "Lower block or range.")


@program(static=3)
def _renormalize(block: int, reach: int, steps: int, chain: FermionChain) -> FermionRenormalization:
    (couplings, constant, share), paired = one_body(chain), chain.pairing is not None

    def step(couplings: Array) -> Contracted:
        new, released, status = _step(couplings, block, reach)
        # Round-off must not part the holes from the particles, as the steps would amplify that.
        return one_body(from_one_body(new, constant, paired))[0], share * released, status

    *found, status = iterated(step, (couplings, constant, chain_status(chain)), block, reach, steps)
    history = jax.vmap(functools.partial(from_one_body, paired=paired))(*found)
    new = jax.tree.map(lambda x: x[-1], history)
    return FermionRenormalization(new, history, new.energy * float(block) ** -steps, status)


def _step(couplings: Array, block: int, reach: int) -> Contracted:
    n, tolerance = couplings.shape[1], tolerances(couplings.dtype)
    inside = on_chain(couplings, block)
    levels = jnp.linalg.eigvalsh(lax.stop_gradient(inside))
    sizes = jnp.sort(jnp.abs(levels))
    cut = jnp.any(sizes[n : n + 1] - sizes[n - 1] <= tolerance.degeneracy * sizes[-1])
    below = jnp.argmin(jnp.maximum(-levels[: len(levels) - n + 1], levels[n - 1 :]))
    full, soft = _parted(inside, below, n)
    soft = _named_like_a_site(soft, block)

    def contract(blocks: int) -> Contracted:
        whole, one = on_chain(couplings, blocks * block), jnp.eye(blocks, dtype=couplings.dtype)
        sea, modes = _parted(whole, blocks * below, blocks * n)
        # The overlaps of states with one more fermion than the blocks' sea, and than the cluster's.
        between = jnp.eye(len(whole), dtype=whole.dtype) - jnp.kron(one, full) - sea
        turn, triangle = jnp.linalg.qr(
            jnp.kron(one, soft).conj().T @ jnp.linalg.solve(between, modes)
        )
        overlaps = jnp.abs(jnp.diagonal(triangle))
        sound = overlaps.min() > tolerance.resolution * jnp.maximum(overlaps.max(), 1)
        dressed = modes @ turn.conj().T
        new = hermitian_part(dressed.conj().T @ whole @ dressed)
        return new, jnp.vdot(sea, whole).real, flag(~sound, Status.WEAK_OVERLAP)

    new, released, status = connected(contract, reach, jnp.any(couplings[1:] != 0))
    return new, released, first_problem(flag(cut, Status.CUT_MULTIPLET), status)


def _parted(matrix: Array, below: Array, count: int) -> tuple[Array, Array]:
    """The projector on so many lowest modes, and the ``count`` next ones as columns."""
    modes = eigenbasis(matrix, tolerances(matrix.dtype).degeneracy)
    lowest = jnp.where(jnp.arange(len(matrix)) < below, modes, 0)
    return lowest @ lowest.conj().T, lax.dynamic_slice_in_dim(modes, below, count, axis=1)


def _named_like_a_site(modes: Array, block: int) -> Array:
    """The basis of theirs that is nearest to a site's components, spread evenly if that can be."""
    n, uneven = modes.shape[1], np.random.default_rng(0).normal(size=block)
    even, other = (
        modes.conj().T @ np.kron(own[:, None] / np.linalg.norm(own), np.eye(n)).astype(modes.dtype)
        for own in (np.ones(block), uneven)
    )
    alike = jnp.linalg.svdvals(lax.stop_gradient(even)).min() > _RESEMBLANCE
    overlap = jnp.where(alike, even, other)
    return modes @ jnp.linalg.solve(square_root(overlap @ overlap.conj().T), overlap)
