"""Derivative rules that hold at degeneracies, to any order and in both modes.

The solvers run without derivatives. The functions here return a solver's answer as it is,
and attach the derivative that its defining equation implies. Whole levels are
differentiated as subspaces, so nothing divides by a splitting inside a level.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._runtime.checks import hermitian_part
from .._runtime.precision import full_precision
from .._runtime.rules import with_rule
from .eigensolver import Spectrum, level_numbers, solve_dense

Apply = Callable[[Any, Array], Array]
"""``apply(h, states)``: a Hermitian operator on columns, linear in the pytree ``h``."""


class SpectralResolvent(NamedTuple):
    """Divides column i by H - E_i outside the group of state i, and leaves it alone inside."""

    spectrum: Spectrum
    inside: Array
    """(N, m): whether each eigenstate is in the group of each followed state."""
    energies: Array
    """(m,)"""

    def __call__(self, y: Array) -> Array:
        distance = jnp.where(self.inside, 1, self.spectrum.energies[:, None] - self.energies)
        return self.spectrum.expand(self.spectrum.project(y) / distance)


class Levels(NamedTuple):
    """m eigenstates of a solved operator, in groups that are followed as subspaces."""

    states: Any
    """(N, m)"""
    groups: Any
    """(m,)"""
    resolvent: Any
    """A pytree that can be called like `SpectralResolvent`."""


def lowest_levels(spectrum: Spectrum, groups: Array, count: int) -> Levels:
    """The ``count`` lowest eigenstates; ``groups``, (N,), numbers the group of every one."""
    inside = groups[:, None] == groups[:count]
    resolvent = SpectralResolvent(spectrum, inside, spectrum.energies[:count])
    return Levels(spectrum.lowest(count), groups[:count], resolvent)


@with_rule(static=1)
def follow(apply: Apply, h: Any, levels: Levels) -> Array:
    """``levels.states``, parallel-transported with their invariant subspaces as h changes."""
    return levels.states


@follow.defjvp
@full_precision
def _follow_jvp(apply: Apply, primals: Any, tangents: Any) -> tuple[Array, Array]:
    h, levels = primals
    states = follow(apply, h, levels)
    together = levels.groups[:, None] == levels.groups

    def within(x: Array) -> Array:
        return jnp.where(together, states.conj().T @ x, 0)

    def outside(x: Array) -> Array:
        return x - states @ within(x)

    block = within(apply(h, states))

    def sylvester(x: Array) -> Array:
        """H X - X H_T outside each group, and the identity inside it."""
        y = outside(x)
        return outside(apply(h, y) - y @ block) + x - y

    change = solve_hermitian(sylvester, -outside(apply(tangents[0], states)), levels.resolvent)
    # Round-off over a small splitting would cost the states their orthogonality.
    return states, change - states @ hermitian_part(states.conj().T @ change)


@with_rule()
def orient(overlap: Array, triangulated: Array, groups: Array) -> Array:
    """``triangulated``, as a differentiable function of the m x m matrix <kept|remnant>.

    It is the unitary U for which U† overlap is upper triangular by groups, with positive
    blocks on the diagonal. At the point itself those blocks must be diagonal.
    """
    return triangulated


@orient.defjvp
@full_precision
def _orient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    overlap, _, groups = primals
    unitary = orient(*primals)
    together = groups[:, None] == groups
    triangle = unitary.conj().T @ overlap
    change = unitary.conj().T @ tangents[0] @ jnp.linalg.inv(triangle)
    lower = jnp.where(together, 0, jnp.tril(change))
    positive = jnp.where(together, triangle, 0)
    source = jnp.where(together, change, 0) @ positive
    sigma = lax.stop_gradient(jnp.diagonal(triangle).real)
    inner = solve_hermitian(
        lambda x: x @ positive + positive @ x,
        source - source.conj().T,
        lambda y: y / (sigma[:, None] + sigma),
    )
    return unitary, unitary @ (lower - lower.conj().T + inner)


def solve_hermitian(
    operator: Callable[[Array], Array], rhs: Array, solve: Callable[[Array], Array]
) -> Array:
    """Invert ``operator``. Higher derivatives are implicit, so ``solve`` needs none."""
    return lax.custom_linear_solve(
        operator, rhs, lambda _, y: solve(y), lambda _, y: solve(y.conj()).conj()
    )


def eigenbasis(matrix: Array, tolerance: float) -> Array:
    """The eigenvectors of a small matrix, as columns; close levels are followed together."""
    spectrum = solve_dense(lax.stop_gradient(matrix))
    groups = level_numbers(spectrum.energies, tolerance)
    return follow(jnp.matmul, matrix, lowest_levels(spectrum, groups, len(matrix)))


@with_rule()
def square_root(matrix: Array) -> Array:
    """Of a positive matrix."""
    energies, vectors, _ = solve_dense(matrix)
    return (vectors.T * jnp.sqrt(energies)) @ vectors.conj()


@square_root.defjvp
@full_precision
def _square_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = square_root(*primals)
    values, vectors, _ = solve_dense(lax.stop_gradient(root))

    def solve(y: Array) -> Array:
        turned = vectors.conj() @ y @ vectors.T
        return vectors.T @ (turned / (values[:, None] + values)) @ vectors.conj()

    return root, solve_hermitian(lambda x: root @ x + x @ root, tangents[0], solve)


def distrust(tree: Any, inputs: Any, where: Any, order: int = 1) -> Any:
    """``tree``, with NaN for its derivatives by ``inputs`` from ``order`` up, ``where`` asked.

    The NaN is tied to the inputs directly: on the way back through a calculation, any
    ``where`` could turn it into a zero.
    """
    source = jnp.stack([jnp.sum(x.real + x.imag) for x in jax.tree.leaves(inputs)]).sum()
    where = jnp.asarray(where)
    return jax.tree.map(lambda x: x + _zero(order, jnp.full(x.shape, source, x.dtype), where), tree)


@with_rule(static=1)
def _zero(order: int, x: Array, where: Array) -> Array:
    return jnp.zeros_like(x)


@_zero.defjvp
def _zero_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    zero, where = _zero(order, *primals), primals[1]
    if order > 1:
        return zero, _zero(order - 1, *primals) * tangents[0]
    # Multiplying by NaN would do, except in reverse mode: there a result that nobody asked
    # about, with a cotangent of zero, must not spoil the others. A linear solve is JAX's way
    # to give a map its own transpose.
    spoiled = lax.custom_linear_solve(
        lambda t: t,
        tangents[0],
        lambda _, t: jnp.where(where, jnp.nan, jnp.zeros_like(t)),
        lambda _, t: jnp.where(where & (t != 0), jnp.nan, jnp.zeros_like(t)),
    )
    return zero, spoiled


def cleaned(rough: Any, symmetric: Any) -> Any:
    """Remove the round-off that breaks a symmetry, which a flow would amplify.

    Derivatives pass untouched, since they may break it for good reason.
    """
    fixed, symmetric = lax.stop_gradient((rough, symmetric))
    return jax.tree.map(lambda r, f, s: s + (r - f), rough, fixed, symmetric)


def freeze(tree: Any, where: Array) -> Any:
    """Cut the derivative where ``where`` holds, so that no NaN comes back through it."""
    return jax.tree.map(lambda x: jnp.where(where, lax.stop_gradient(x), x), tree)
