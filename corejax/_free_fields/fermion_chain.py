"""A chain of free fermions, with any hopping and pairing."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._kernel.derivatives import distrust
from .._runtime.checks import hermitian_part, hermitian_statuses, raise_if_bad_input
from .._runtime.precision import cast, full_precision, real_dtype, tolerances
from .._runtime.status import Status, first_problem, flag
from .clusters import padded
from .fermi_sea import mean_over_zone, sea_energy


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FermionChain:
    """A quadratic chain with n fermion modes a site, as a pytree. Build it with `fermions.chain`.

    Attributes:
        hopping: (distances, n, n)
        pairing: the same, or None.
        constant: per site.
    """

    hopping: Array
    pairing: Array | None
    constant: Array

    @full_precision
    def dispersion(self, k: ArrayLike) -> Array:
        """The n bands, rising along a last axis. With pairing, those of the quasi-particles."""
        couplings = one_body(checked(self))[0]
        levels = jnp.linalg.eigvalsh(_at_momenta(couplings, jnp.asarray(k, self.constant.dtype)))
        return levels[..., -self.hopping.shape[1] :]

    @property
    def energy(self) -> Array:
        """The exact ground-state energy per site. Without a gap, its second derivatives are NaN."""
        return _energy(checked(self))


def chain(hopping: Any, pairing: Any = None, *, constant: ArrayLike = 0) -> FermionChain:
    """H = Σ_j [constant + c†_j T_0 c_j + (Σ_s>0 c†_j T_s c_j+s + Σ_s c†_j P_s c†_j+s + h.c.)].

    Args:
        hopping: T_s for each distance from 0: numbers, or (n, n) matrices for n modes a site.
        pairing: P_s, in the same form.
    """
    parts = [_as_couplings(hopping, "hopping")]
    parts += [] if pairing is None else [_as_couplings(pairing, "pairing")]
    if parts[0].shape[1] != parts[-1].shape[1]:
        raise ValueError("hopping and pairing must have matrices of one size.")
    if jnp.ndim(constant) or jnp.iscomplexobj(constant):
        raise ValueError("constant must be one real number.")
    length, dtype = max(map(len, parts)), jnp.result_type(*parts)
    hop, *pair = (padded(x.astype(dtype), length) for x in parts)
    result = FermionChain(hop, pair[0] if pair else None, jnp.asarray(constant, real_dtype()))
    raise_if_bad_input(chain_status(result), "The chain")
    return result


def checked(value: Any) -> FermionChain:
    if not isinstance(value, FermionChain):
        raise TypeError(
            f"Expected a FermionChain, not {type(value).__name__}. "
            "Use fermions.chain(hopping) or models.free_dirac(mass)."
        )
    if jnp.ndim(value.hopping) != 3:
        raise ValueError("This FermionChain is a batch. Use jax.vmap to go over it.")
    return value


@jax.jit
def chain_status(field: FermionChain) -> Array:
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(field)]).all()
    onsite = field.hopping[0] + jnp.abs(field.hopping).max() * np.eye(
        field.hopping.shape[1], dtype=bool
    )
    return first_problem(flag(~finite, Status.NOT_FINITE), *hermitian_statuses([onsite]))


def one_body(field: FermionChain) -> tuple[Array, Array, float]:
    """H = constant + share Ψ† couplings Ψ, where Ψ is c; or with pairing (c, c†), and half."""
    hop, pair = field.hopping.at[0].set(hermitian_part(field.hopping[0])), field.pairing
    if pair is None:
        return hop, field.constant, 1
    pair = pair.at[0].add(-pair[0].T)
    couplings = jnp.block([[hop, pair], [-pair.conj(), -hop.conj()]])
    return couplings, field.constant + jnp.trace(hop[0]).real / 2, 0.5


def from_one_body(couplings: Array, constant: Array, paired: bool) -> FermionChain:
    if not paired:
        return FermionChain(couplings, None, constant)
    n = couplings.shape[1] // 2
    hop, pair = couplings[:, :n, :n], couplings[:, :n, n:]
    return FermionChain(hop, pair.at[0].divide(2), constant - jnp.trace(hop[0]).real / 2)


def _at_momenta(couplings: Array, k: Array) -> Array:
    waves = jnp.exp(1j * k[..., None] * np.arange(len(couplings)).astype(k.dtype))
    half = jnp.tensordot(waves, couplings.at[0].divide(2), 1)
    return half + half.conj().mT


@jax.jit
@full_precision
def _energy(field: FermionChain) -> Array:
    couplings, constant, share = one_body(field)
    mean, kinks = mean_over_zone(
        lambda k: jax.vmap(sea_energy)(_at_momenta(couplings, k)), len(couplings), constant.dtype
    )
    # The slope of each level is right, but not that of the Fermi momenta.
    fixed = lax.stop_gradient(couplings)
    gap = jnp.abs(jnp.linalg.eigvalsh(_at_momenta(fixed, kinks))).min()
    gapless = gap <= tolerances(gap.dtype).resolution * jnp.abs(fixed).max()
    return distrust(constant + share * mean, field, gapless, order=2)


def _as_couplings(values: Any, name: str) -> Array:
    try:
        array = jnp.asarray(values)
    except (TypeError, ValueError):
        array = jnp.zeros(0)
    array = array[:, None, None] if array.ndim == 1 else array
    if array.ndim != 3 or not array.size or array.shape[1] != array.shape[2]:
        raise ValueError(
            f"{name} must be a list with an entry for each distance from 0: all numbers, or all "
            "square matrices of one size."
        )
    return cast(array, real_dtype())
