"""The limits of the sums, their bars, and the temperatures at which they hold.

Sums can settle again below a transition, on a phase that is not there. So they are also taken on a
fixed ladder of *guard* temperatures, and nothing counts below a temperature at which they fail.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._expansion.scheme import Expansion
from .._expansion.solution import HIDDEN, spoiled, without_hidden
from .._operators.hamiltonian import Hamiltonian, sites_in_cell
from .._operators.terms import largest_entry, spread
from .._runtime.precision import tolerances
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag
from .._step.cutoff import LARGEST_WEIGHT
from .result import Curves, Thermal, ThermalSums, curves_of, limit_of, with_curves

_GUARDS = 2.0 ** np.r_[5 : -6 : -1 / 3, -6:-13:-1]
"""In units of the largest coupling. Even the fcc Ising model orders at only 10."""
_WIDEST = 0.2
"""No bar may exceed this share of its number plus that number's floor."""
_FLOOR = 0.05
"""As a share of each number's natural unit. Below it, a bar need not shrink with its number."""
_A_LOOP = 2
"""The shortest loops that pass through a bond: two on the honeycomb and pyrochlore lattices."""
_OF_LOOPS = 1, 1, 2, 5, 1, 0.5
"""For each of the `Curves`, what a loop of six adds, as a multiple of its share in the energy.
Each derivative by β raises that. In a susceptibility a loop enters one order later."""
_NEAR, _OF_NEIGHBOURS = 0.4, 0.4
"""Within the first of a guard, in ln T, a bar is at least the second times the geometric mean of
those at the guards on its two sides."""
_FADING = 4
"""Below the last guard that knows the entropy to a half, twice its bars fade by this power of T.
Behind a gap of over 4 T the entropy falls faster. It was checked on free fermions alone."""
_ENTROPY = Curves._fields.index("entropy")


def with_guards(temperatures: Array, size: Array) -> Array:
    """A temperature that is none becomes 1."""
    guards = jnp.where(size > 0, size, 1) * _GUARDS.astype(temperatures.dtype)
    every = jnp.concatenate([temperatures, guards])
    return jnp.where(_is_temperature(every), every, 1)


def unseen_loops(length: int, entropies: Array, bonds: Array, copies: Array) -> Array:
    """As `ThermalSums.unseen`. A sum can rest until the next loop closes.

    Write each bond as a sum of products. If one of those has the correlation r, it takes r² / 2
    from the entropy at first order, and adds r^length to ln Z around a loop. The ``entropies`` are
    the partial sums of a cell, which has so many ``copies`` of each of the ``bonds``.
    """
    if not length:
        return jnp.zeros_like(entropies[..., 0])
    size = math.isqrt(bonds.shape[-1])
    products = bonds.reshape(-1, *4 * [size]).swapaxes(2, 3).reshape(bonds.shape)
    # On a CPU, batched calls of LAPACK must not run side by side.
    products, entropies = lax.optimization_barrier(lax.stop_gradient((products, entropies)))
    squares = jnp.linalg.svdvals(products) ** 2
    strongest = squares.max() / jnp.maximum(
        copies @ squares.sum(axis=1), jnp.finfo(squares.dtype).tiny
    )
    lost = jnp.abs(entropies[..., 1] - entropies[..., 0])
    return _A_LOOP * jnp.minimum(2 * lost * strongest, 1) ** (length / 2 - 1)


def holds(h: Hamiltonian, values: Curves, bars: Curves, temperatures: Array) -> Array:
    """Whether, at each, all bars are narrow enough, and nothing is negative that cannot be."""
    fine = _miss(h, values, bars, temperatures) <= _WIDEST
    fine &= ~(values.entropy < -bars.entropy) & ~(values.heat_capacity < -bars.heat_capacity)
    for name, own in values.susceptibilities.items():
        # Where nothing fluctuates, (⟨O²⟩ - ⟨O⟩²) / T is the round-off of that difference.
        noise = tolerances(own.dtype).input * values.observables[name] ** 2 / temperatures
        fine &= ~(own < -bars.susceptibilities[name] - noise)
    return fine


@program(derivative=False)
def worst_miss(h: Hamiltonian, result: Thermal) -> Array:
    """Over the temperatures that larger clusters could help."""
    miss = _miss(h, known_parts(curves_of(result)), known_parts(result._bars), result.temperatures)
    return jnp.where(result.status == Status.NOT_CONVERGED, np.inf, miss * result.ok).max()


def known_parts(tree: Any) -> Any:
    return jax.tree.map(jnp.nan_to_num, tree)


def without_susceptibilities(h: Hamiltonian, result: Thermal, unknown: dict[str, Any]) -> Thermal:
    """They become NaN where that is true of their names."""

    def rest(own: Curves) -> Curves:
        pairs = own.susceptibilities.items()
        found = {n: spoiled(x, h, jnp.asarray(unknown.get(n, False))) for n, x in pairs}
        return own._replace(susceptibilities=found)

    return with_curves(result, rest)


def _miss(h: Hamiltonian, values: Curves, bars: Curves, temperatures: Array) -> Array:
    """For each temperature: the widest bar, as a share of its number plus that number's floor.

    The energies hold an arbitrary constant, so their bars count through the entropy's.
    """
    warm, shares = temperatures + spread(h.terms), []
    triples: list[Any] = [(values.entropy, bars.entropy, 1)]
    triples.append((values.heat_capacity, bars.heat_capacity, 1))
    for name in values.observables:
        size = largest_entry(h.observables[name])
        triples.append((size, bars.observables[name], 0))
        triples.append((values.susceptibilities[name], bars.susceptibilities[name], size**2 / warm))
    for value, bar, unit in triples:
        scale = jnp.abs(value) + _FLOOR * unit
        shares.append(jnp.where(scale == 0, 0, bar / scale))
    return lax.stop_gradient(jnp.stack(shares).max(axis=0))


def judged(h: Hamiltonian, sums: ThermalSums, asked: Array, every: Array, status: Array) -> Thermal:
    """The ``sums`` are at ``every`` temperature, `with_guards`. The ``status`` is the input's."""
    fixed = lax.stop_gradient(every)
    values, bars = _limits(h, sums, fixed)
    at_cutoff = values.observables.get(HIDDEN, 0 * every) * sites_in_cell(h)
    sums, values, bars = without_hidden((sums, values, bars))

    is_given = jnp.append(_is_temperature(asked.ravel()), np.ones(len(_GUARDS), bool))
    failure = jnp.where(holds(h, values, bars, fixed) | ~is_given, 0, fixed).max()
    lowest = jnp.where(failure > 0, jnp.where(is_given & (fixed > failure), fixed, np.inf).min(), 0)
    bad = first_problem(status, flag(~is_given, Status.NOT_FINITE))
    statuses = first_problem(
        bad,
        flag(at_cutoff > LARGEST_WEIGHT, Status.CUTOFF_TOO_LOW),
        flag(fixed <= failure, Status.NOT_CONVERGED),
    )

    def as_asked(tree: Any) -> Any:
        return jax.tree.map(lambda x: x[: asked.size].reshape(asked.shape + x.shape[1:]), tree)

    values, bars = spoiled(as_asked((values, bars)), h, as_asked(bad) != 0)
    sums = jax.tree.map(lambda x: jnp.where(as_asked(bad).T == 0, x.T, np.nan).T, as_asked(sums))
    lowest = jnp.where(status == 0, lowest, np.nan)
    fields: Any = asked, *values, as_asked(statuses), lowest, bars, sums, Expansion()
    return Thermal(*fields)


def _limits(h: Hamiltonian, sums: ThermalSums, temperatures: Array) -> tuple[Curves, Curves]:
    """And their bars, at temperatures `with_guards`."""
    leaves, tree = jax.tree.flatten(sums.curves)
    names, tolerance = h.observables, tolerances(temperatures.dtype).input
    # A mean that a symmetry makes zero is all round-off, of the size of its operator.
    means = {
        name: tolerance * largest_entry(lax.stop_gradient(terms)) for name, terms in names.items()
    }
    floors = Curves(0, 0, 0, 0, means, dict.fromkeys(names, 0))
    shares = Curves(*_OF_LOOPS[:4], *(dict.fromkeys(names, x) for x in _OF_LOOPS[4:]))
    noise, loops = (jnp.array(jax.tree.leaves(x), temperatures.dtype) for x in (floors, shares))
    limits, errors = limit_of(jnp.stack(leaves, axis=1), sums.unseen[:, None] * loops, noise)

    # A bar can pass close to zero by luck, but hardly at the guards on both sides too.
    ladder, guards = (x[-len(_GUARDS) :] for x in (jnp.log(temperatures), errors))
    beside = jnp.sqrt(guards[2:]) * jnp.sqrt(guards[:-2])
    nearest = jnp.abs(jnp.log(temperatures)[:, None] - ladder[1:-1])
    near = (nearest.min(axis=1) < _NEAR)[:, None]
    errors = jnp.maximum(
        errors, jnp.where(near, _OF_NEIGHBOURS * beside[nearest.argmin(axis=1)], 0)
    )

    # Far below a gap only long waves are excited, which no cluster holds or shows.
    entropy, bar = (lax.stop_gradient(x[-len(_GUARDS) :, _ENTROPY]) for x in (limits, errors))
    last = jnp.maximum(jnp.cumprod(bar <= entropy / 2).sum() - 1, 0) - len(_GUARDS)
    colder = (temperatures / temperatures[last])[:, None]
    errors = jnp.maximum(errors, jnp.where(colder < 1, 2 * errors[last] * colder**_FADING, 0))
    values, bars = (jax.tree.unflatten(tree, list(x.T)) for x in (limits, errors))

    # The three are extrapolated apart, so F = E - TS checks them.
    apart = lax.stop_gradient(values.energy - values.free_energy - temperatures * values.entropy)
    allowed = bars.energy + bars.free_energy + temperatures * bars.entropy
    factor = jnp.fmax(1, jnp.abs(apart) / allowed)
    return values, bars._replace(**{n: factor * getattr(bars, n) for n in Curves._fields[:3]})


def _is_temperature(values: Array) -> Array:
    return (values > 0) & jnp.isfinite(values) & jnp.isfinite(1 / values)
