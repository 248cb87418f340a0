"""The paper's approximate contractor on a boson chain, which keeps each mode a Gaussian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._runtime.checks import positive_integer, raise_if_bad_input
from .._runtime.precision import tolerances
from .._runtime.status import Reported, Status, first_problem, flag, is_traced, warn_unless_ok
from .boson_chain import BosonChain, chain_status, checked, momenta


def contracted_frequency(
    chain: BosonChain, k: ArrayLike, time: ArrayLike, trotter: int | None = None
) -> Array:
    """γ_n(k, t): the frequency of the Gaussian that the contractor makes of the sites' vacuum.

    ``k`` and ``time`` broadcast. It is NaN where the state can no longer be normalized.

    Args:
        trotter: the n of T_n, with the on-site terms as its outer factors; None for exp(-tH).
    """
    return _frequency(checked(chain), jnp.asarray(k), _time(time), _slices(trotter))


def contracted_energy(chain: BosonChain, time: ArrayLike, trotter: int | None = None) -> Array:
    """The energy per site of the state of `contracted_frequency`, in the shape of ``time``."""
    return checked(chain).energy + _excess(chain, _time(time), _slices(trotter))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BestTime(Reported):
    """The result of `bosons.best_time`.

    Attributes:
        time: the time at which T_n gives the lowest energy.
        energy: that energy, per site.
        status: a `Status` value.
    """

    time: Array
    energy: Array
    status: Array

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        if pick(self.status) == Status.NOT_DETERMINED:
            return "the energy has no minimum in time that round-off resolves; lower trotter"
        return super()._describe(pick)


def best_time(chain: BosonChain, trotter: int) -> BestTime:
    """Minimize `contracted_energy` over the time, for T_n with n = ``trotter``."""
    result = _best_time(checked(chain), positive_integer(trotter, "trotter"))
    raise_if_bad_input(result.status, "chain")
    warn_unless_ok(result)
    return result


def _slices(trotter: int | None) -> int | None:
    return None if trotter is None else positive_integer(trotter, "trotter")


def _time(time: ArrayLike) -> Array:
    time = jnp.asarray(time)
    if not is_traced(time) and not (np.isfinite(time) & (np.asarray(time) >= 0)).all():
        raise ValueError("time must be finite, and 0 or more.")
    return time


@jax.jit(static_argnums=3)
def _frequency(chain: BosonChain, k: Array, time: Array, slices: int | None) -> Array:
    squared, time = jnp.broadcast_arrays(
        chain.frequency_squared(k), time.astype(chain.constant.dtype)
    )
    onsite = 2 * chain.couplings[0]
    start = jnp.full_like(squared, jnp.sqrt(onsite))
    if slices is None:
        end = _relaxed(start, squared, time)
    else:

        def one_slice(_: int, gamma: Array) -> Array:
            gamma = _relaxed(gamma, onsite, time / (2 * slices))
            return _relaxed(gamma + (squared - onsite) * time / slices, onsite, time / (2 * slices))

        end = lax.fori_loop(0, slices, one_slice, start)
    return jnp.where((end > 0) & (time >= 0), end, jnp.nan)


def _relaxed(gamma: Array, squared: Array, time: Array) -> Array:
    """A Gaussian of frequency γ after exp(-time H), for an oscillator with ω² = ``squared``."""
    x = squared * time**2
    small = jnp.abs(x) < 1e-4
    root = jnp.sqrt(jnp.where(small, 1, x))
    # tanh(ωt) / ω, which is smooth at ω = 0.
    span = time * jnp.where(
        small, 1 - x / 3 + 2 * x**2 / 15 - 17 * x**3 / 315, jnp.tanh(root) / root
    )
    denominator = 1 + gamma * span
    return (gamma + squared * span) / jnp.where(denominator > 0, denominator, jnp.nan)


@jax.jit(static_argnums=2)
def _excess(chain: BosonChain, time: Array, slices: int | None) -> Array:
    """The energy above the ground state's, as a sum of squares that round-off cannot swamp."""
    k, weights = momenta(chain)
    gamma = _frequency(chain, jnp.asarray(k), time[..., None], slices)
    return jnp.sum(weights * (gamma - chain.frequency(k)) ** 2 / gamma, axis=-1) / 4


@jax.jit(static_argnums=1)
def _best_time(chain: BosonChain, slices: int) -> BestTime:
    fixed = lax.stop_gradient(chain)
    real = chain.constant.dtype

    def excess(chain: BosonChain, x: Array) -> Array:
        return _excess(chain, jnp.exp(x), slices)

    def zoom(_: int, window: tuple[Array, Array]) -> tuple[Array, Array]:
        grid = window[0] + window[1] * np.linspace(-1, 1, 65).astype(real)
        return grid[jnp.argmin(jnp.nan_to_num(excess(fixed, grid), nan=jnp.inf))], window[1] / 32

    def newton(x: Array, _: None) -> tuple[Array, Array]:
        slope = jax.jacfwd(functools.partial(excess, chain))
        first, second = jax.jvp(slope, (x,), (jnp.ones_like(x),))
        return x - first / second, jnp.where(second > 0, jnp.abs(first / second), jnp.inf)

    centre = jnp.log(slices / (2 * fixed.couplings[0])) / 2
    x, _ = lax.fori_loop(0, 2, zoom, (centre, jnp.asarray(3 + np.log(slices), real)))
    # At the minimum, each Newton step doubles the order to which derivatives are exact.
    x, moves = lax.scan(newton, x, length=6)
    found = moves[-1] < tolerances(real).resolution
    status = first_problem(chain_status(chain), flag(~found, Status.NOT_DETERMINED))
    x = x * jnp.where(status == 0, 1, jnp.nan)
    return BestTime(jnp.exp(x), chain.energy + excess(chain, x), status)
