"""A cluster's renormalized Hamiltonian as a power series in the couplings between its blocks.

H₀ is that of the lone blocks, and V the rest. If the kept states are no eigenstates of a block,
what joins them to its other states belongs to V too. Bloch's wave operator Ω is made unitary, as by
des Cloizeaux, which gives the Hamiltonian of Schrieffer and Wolff. It adds over uncoupled pieces,
as the subtraction needs.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from .._kernel.bloch import Resolvent, bloch_series, resolvent_between
from .._kernel.derivatives import solve_hermitian
from .._kernel.power_series import gram, power, product
from .._kernel.sparse import SparseRows, multiply
from .._lattices.patch import Patch, block_of
from .._operators.terms import matrix
from .equivalent_clusters import View


def perturbed(patch: Patch, view: View, rows: SparseRows, order: int) -> tuple[Array, Array, Array]:
    """Its sum up to that order; the dressed states, (N, orders, m); and whether it is resonant.

    The ``rows`` are those of the whole Hamiltonian.
    """
    kept, start, each = view.kept, view.products, patch.sites // len(view.kept)
    own = jnp.stack(
        [
            matrix(block_of(patch, range(i, i + each)), view.terms, view.mirror.parity)
            for i in range(0, patch.sites, each)
        ]
    )
    inside = kept @ kept.conj().mT
    outside = jnp.eye(inside.shape[1], dtype=inside.dtype) - inside
    own = inside @ own @ inside + outside @ own @ outside
    unperturbed = start.conj().T @ _summed_over_blocks(own, start)

    omega, h, resonant = bloch_series(
        order + 1,
        start,
        lambda states: multiply(*rows, states) - _summed_over_blocks(own, states),
        lambda states: start.conj().T @ states,
        _resolvent(own, kept, start, unperturbed),
    )
    # Close to a resonance, a correction outweighs the state that it corrects.
    weights = jnp.sum(jnp.abs(lax.stop_gradient(omega[:, 1:])) ** 2, axis=0)
    is_resonant, metric = resonant.any() | ~(weights.max() <= 1), gram(omega)
    root = power(metric, -0.5)
    terms = functools.reduce(product, [root, metric, h.at[0].set(unperturbed), root])
    return terms.sum(axis=0), product(omega.swapaxes(0, 1), root).swapaxes(0, 1), is_resonant


def _resolvent(own: Array, kept: Array, start: Array, unperturbed: Array) -> Resolvent:
    """In the blocks' eigenstates. Derivatives are implicit, since they may split a level."""
    fixed, states = lax.stop_gradient((own, kept))
    (blocks, size, keep), ceiling = kept.shape, 4 * jnp.abs(fixed).sum(axis=2).max() + 1
    # Lowered by more than the width of the spectrum, the kept states come first, and do not mix.
    is_kept = jnp.arange(size) < keep
    levels, bases = [], []
    for block, columns in zip(fixed, states, strict=True):
        values, vectors = jnp.linalg.eigh(block - ceiling * columns @ columns.conj().T)
        levels.append(values + ceiling * is_kept)
        bases.append(vectors)
    within = functools.reduce(
        jnp.kron, [x.conj().T @ y[:, :keep] for x, y in zip(states, bases, strict=True)]
    )

    def total(parts: list[Array]) -> Array:
        return functools.reduce(lambda a, b: (a[:, None] + b).ravel(), parts)

    is_dropped = total(blocks * [1 - is_kept.astype(jnp.int32)]) > 0
    diagonal = resolvent_between(
        total(levels), total([x[:keep] for x in levels]), is_dropped[:, None]
    )

    def into(x: Array) -> Array:
        return _product_over_blocks([own.conj().T for own in bases], x) @ within

    def dropped(x: Array) -> Array:
        return x - start @ (start.conj().T @ x)

    def commutator(x: Array) -> Array:
        """Among the kept states it is the identity."""
        y = dropped(x)
        return dropped(y @ unperturbed - _summed_over_blocks(own, y)) + x - y

    def inverse(x: Array) -> Array:
        y = into(x)
        y = diagonal.solve(y) + ~is_dropped[:, None] * y
        return _product_over_blocks(bases, y) @ within.conj().T

    return Resolvent(
        lambda x: solve_hermitian(commutator, dropped(x), inverse),
        lambda x: diagonal.resonant(into(x)),
    )


def _on_block(number: int, operator: Array, states: Array) -> Array:
    return (operator @ states.reshape(len(operator) ** number, len(operator), -1)).reshape(
        states.shape
    )


def _summed_over_blocks(operators: Array, states: Array) -> Array:
    return functools.reduce(jnp.add, (_on_block(i, x, states) for i, x in enumerate(operators)))


def _product_over_blocks(operators: list[Array], states: Array) -> Array:
    for number, operator in enumerate(operators):
        states = _on_block(number, operator, states)
    return states
