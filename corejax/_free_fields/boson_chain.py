"""A chain of coupled oscillators."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._runtime.precision import full_precision, real_dtype, tolerances
from .._runtime.status import Status, first_problem, flag, is_traced
from .clusters import on_chain


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BosonChain:
    """H = Σ_j [constant + Π_j²/2 + Σ_s couplings[s] φ_j φ_{j+s}], as a pytree.

    Build it with `bosons.chain`. The couplings are the paper's α_s.
    """

    couplings: Array
    constant: Array

    @property
    def mass_squared(self) -> Array:
        """ω²(0)"""
        return 2 * self.couplings.sum(axis=-1)

    @full_precision
    def frequency_squared(self, k: ArrayLike) -> Array:
        """ω²(k) = 2 Σ_s α_s cos(sk), in the shape of ``k``."""
        angles = jnp.asarray(k, self.couplings.dtype)[..., None] * np.arange(len(self.couplings))
        return self.mass_squared - 4 * jnp.sin(angles / 2) ** 2 @ self.couplings

    def frequency(self, k: ArrayLike) -> Array:
        """The dispersion ω(k); NaN where a mode is unstable."""
        squared = self.frequency_squared(k)
        return jnp.sqrt(jnp.where((squared < 0) & (squared >= -_round_off(self)), 0, squared))

    @property
    def energy(self) -> Array:
        """The exact ground-state energy per site; NaN if the chain is unstable."""
        return _energy(self)


def chain(couplings: Any, *, kinetic: Any = (0.5,), constant: ArrayLike = 0) -> BosonChain:
    """H = Σ_j [constant + Σ_s (kinetic[s] Π_j Π_{j+s} + couplings[s] φ_j φ_{j+s})].

    Another kinetic term than Π²/2 is absorbed into the fields, which keeps every frequency.
    """
    potential, element = _as_couplings(couplings, "couplings"), _as_couplings(kinetic, "kinetic")
    if jnp.ndim(constant) or jnp.iscomplexobj(constant):
        raise ValueError("constant must be one real number.")
    result, positive = _absorbed(potential, element, jnp.asarray(constant, real_dtype()))
    if not is_traced(positive) and not positive:
        raise ValueError("The kinetic energy must be positive at every k. Raise kinetic[0].")
    if not is_traced(result) and not _finite(result):
        raise ValueError("The chain holds NaN or infinity; check its couplings.")
    return result


def checked(value: Any) -> BosonChain:
    if not isinstance(value, BosonChain):
        raise TypeError(
            f"Expected a BosonChain, not {type(value).__name__}. "
            "Use bosons.chain(couplings) or models.free_field(mass)."
        )
    if jnp.ndim(value.couplings) != 1:
        raise ValueError("This BosonChain is a batch. Use jax.vmap to go over it.")
    return value


def chain_status(field: BosonChain) -> Array:
    """Whether the chain has a ground state."""
    field = lax.stop_gradient(field)
    return first_problem(
        flag(~jnp.isfinite(field.couplings).all(), Status.NOT_FINITE),
        flag(lowest_frequency_squared(field) < -_round_off(field), Status.UNSTABLE),
    )


def lowest_frequency_squared(field: BosonChain) -> Array:
    """The least ω², from a grid that resolves the longest coupling, refined by Newton steps."""
    k = np.linspace(0, np.pi, 8 * len(field.couplings) + 1).astype(field.couplings.dtype)
    slope = jax.grad(field.frequency_squared)

    def refine(_: int, x: Array) -> Array:
        first, second = jax.vmap(jax.value_and_grad(slope))(x)
        return x - jnp.clip(first / jnp.where(second > 0, second, jnp.inf), -k[1], k[1])

    return field.frequency_squared(jnp.append(k, lax.fori_loop(0, 4, refine, k))).min()


def momenta(field: BosonChain) -> tuple[np.ndarray, np.ndarray]:
    """Points in (0, π), and weights that average over k. They crowd at the ends, where ω kinks."""
    points, weights = _gauss_legendre(256 + 4 * len(field.couplings))
    real = field.couplings.dtype
    return (np.pi / 2 * (points + 1)).astype(real), (weights / 2).astype(real)


def potential_matrix(couplings: Array, sites: int) -> Array:
    """M of an open chain: its potential energy is φ M φ / 2."""
    return on_chain(couplings.at[0].multiply(2)[:, None, None], sites)


@functools.cache
def _gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import roots_legendre

    return roots_legendre(count)


@jax.jit
def _energy(field: BosonChain) -> Array:
    k, weights = momenta(field)
    energy = field.constant + jnp.sum(weights * field.frequency(k)) / 2
    return energy * jnp.where(chain_status(field) == 0, 1, jnp.nan)


def _round_off(field: BosonChain) -> Array:
    return tolerances(field.couplings.dtype).symmetry * jnp.abs(field.couplings).sum()


def _finite(field: BosonChain) -> bool:
    return bool(np.isfinite(field.couplings).all() and np.isfinite(field.constant))


def _as_couplings(values: Any, name: str) -> Array:
    try:
        array = jnp.asarray(values)
    except (TypeError, ValueError):
        array = jnp.zeros(0)
    if array.ndim != 1 or not array.size or jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be a list of real numbers, one for each distance from 0.")
    return array.astype(real_dtype())


@jax.jit
@full_precision
def _absorbed(potential: Array, element: Array, constant: Array) -> tuple[BosonChain, Array]:
    """ω² is the product of the two Fourier series."""
    first, second = (jnp.concatenate([c[:0:-1], 2 * c[:1], c[1:]]) for c in (potential, element))
    product = jnp.convolve(first, second)[len(potential) + len(element) - 2 :].at[0].divide(2)
    positive = lowest_frequency_squared(BosonChain(lax.stop_gradient(element), constant)) > 0
    return BosonChain(jnp.where(positive, product, jnp.nan), constant), positive
