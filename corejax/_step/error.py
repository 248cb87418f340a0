"""What the check of a step says of the infinite lattice. It goes into the bars of its solutions.

The model is the original plus an unknown local error. The check measures that on a few levels, and
a level counts if it lies as low as the states in question.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._operators.hamiltonian import geometry_of
from .._operators.terms import Terms, root_mean_square, spread
from .._runtime.programs import program
from .._runtime.status import Status, first_problem, flag, is_traced
from .check import SAFETY, StepCheck
from .patch_observables import Observed
from .result import Renormalization, from_check, without_verdict

_ROWS = 64
"""So many of a check's levels count, from the lowest up. A trace needs a fixed number."""
_ALWAYS = 4
"""The lowest distinct levels, which count even at zero temperature. An ordered phase has two or
three below its gap."""
_OF_EXCITED = 1 / 8
"""The share of the excited levels' error in that of the energy. The ground state's own can vanish
by chance, and without a gap it is up to twice too small."""
_OF_OBSERVABLE = 0.5
"""Where the check has not seen an observable: its error as a share of its size, over that of the
excitations."""
_UNCHECKED = 0.5
"""Without a check, each level is taken to be off by this share of the longest terms, either way."""
_EXCITATION = 4
"""An excitation then costs so many times the size of a term between blocks, as a spin flip does."""
_UNSEEN = Observed(np.nan, np.nan)


class CheckedLevels(NamedTuple):
    """The levels of a check, with a row each in the first three. Spare rows lie at infinity."""

    heights: Any
    """Above the ground state. A level that is too low lies lower still on the infinite lattice."""
    shifts: Any
    """The error per block there."""
    overbound: Any
    observed: dict[str, Observed]
    """Per block on the infinite lattice, or NaN."""
    low: Any
    """The one height up to which all count."""
    below: Any
    """(2,): how far a level that the model lacks lies below its ground state, and below its gap."""
    blocks: Any
    """In the patch; 0 without a check."""
    copies: Any
    """Of its blocks, in a site of the last step."""
    longest: Any = None
    """By name, the size of each observable's terms on the largest clusters, per block."""


class StepError(NamedTuple):
    """As bars."""

    energy: Array
    """Per block."""
    excitation: Array
    share: Array
    """That of an excitation, as a share of its energy."""
    observed: dict[str, Observed]
    truncation: dict[str, Array]
    """Both are of the observables that the step has renormalized, per block."""
    excited: Array
    """About the share of the blocks that are excited."""
    status: Array

    def of_observable(self, name: str, terms: Terms, of_swing: Array) -> Array:
        """What the check has seen, and that share of its swing for longer correlations.

        Without that, and on excited blocks, it errs through the states and the terms that it lacks.
        """
        guess = _OF_OBSERVABLE * self.share * spread(terms) + self.truncation.get(name, 0)
        miss, swing = self.observed.get(name, _UNSEEN)
        seen = SAFETY * miss + jnp.minimum(of_swing, 1) * swing
        return jnp.where(jnp.isnan(seen), guess, seen + self.excited * guess)


def checked_levels(step: Renormalization) -> list[CheckedLevels]:
    """Of it and of each step before."""
    return [_of_one(own, step._sites / own._sites) for own in _steps(step)]


def _steps(step: Renormalization) -> list[Renormalization]:
    return [step, *(_steps(step._earlier) if step._earlier else ())]


def _of_one(step: Renormalization, copies: float) -> CheckedLevels:
    h, real = step.hamiltonian, step.diagnostics.term_sizes.dtype
    found = from_check(step, lambda check: _as_rows(check, real, step._connected))
    sizes = tuple(map(len, (geometry := geometry_of(h)).first(len(h.terms))))
    settings = sizes[-1], sizes.count(sizes[-1]), len(geometry.lattice.basis)
    found = found._replace(copies=real.type(copies))
    return _with_longest(*settings, found, step.diagnostics.term_sizes, step._connected)


@program(static=3, derivative=False)
def _with_longest(
    size: int,
    count: int,
    blocks: int,
    found: CheckedLevels,
    sizes: Array,
    observables: dict[str, Terms],
) -> CheckedLevels:
    """A cell of that many ``blocks`` has a ``count`` of the largest clusters, of that ``size``."""
    longest = {
        name: sum(map(root_mean_square, terms[-count:])) / blocks
        for name, terms in observables.items()
    }
    factor = jnp.where(found.blocks > 0, 1, sizes[size - 1] * count / blocks)
    low = jnp.where(found.blocks > 0, found.low, _EXCITATION * sizes[1:].max(initial=0))
    return found._replace(shifts=factor * found.shifts, low=low, longest=longest)


def step_error(checks: list[CheckedLevels], temperature: Any, entropy: Any) -> StepError:
    """For states at that temperature, with that ``entropy`` per block."""
    energy = excitation = share = status = jnp.zeros((), jnp.int32)
    truncation: dict[str, Array] = {}
    observed = {name: own._replace(miss=0) for name, own in checks[0].observed.items()}
    for heights, shifts, overbound, seen, low, below, blocks, count, longest in checks:
        for name, (miss, swing) in observed.items():
            observed[name] = Observed(miss + count * seen.get(name, _UNSEEN).miss, swing)
        truncation |= {name: truncation.get(name, 0) + count * x for name, x in longest.items()}
        # Most of a patch's weight lies below its mean energy, which is at most T S, plus a few T.
        window = jnp.asarray(temperature * (3 + blocks * entropy / count))[..., None]
        counts = heights <= jnp.maximum(window, low)
        worst = jnp.max(counts * jnp.abs(shifts), axis=-1)
        size = jnp.maximum(blocks, 1)
        errors = counts * SAFETY * size * jnp.abs(shifts - shifts[0])
        relative = errors / jnp.maximum(heights, jnp.maximum(low, jnp.finfo(errors.dtype).tiny))
        of_excited = jnp.where(temperature > 0, 1, _OF_EXCITED) * worst
        energy += count * SAFETY * (jnp.abs(shifts[0]) + of_excited + below[0] / size)
        excitation += errors.max(axis=-1) + SAFETY * below[1]
        share += relative.max(axis=-1)
        status = first_problem(status, flag((counts & overbound).any(axis=-1), Status.OVERBOUND))
    share, excited = jnp.minimum(share, 1), jnp.clip(entropy, 0, 1)
    return StepError(energy, excitation, share, observed, truncation, excited, status)


def widened(bars: Any, added: Any) -> Any:
    """In the precision of the ``bars``, which need not be that of the step."""
    return jax.tree.map(lambda own, more: own + more.astype(own.dtype), bars, added)


def status_with(status: Array, error: StepError) -> Array:
    """From that of the step. Overbinding counts only among the states in question."""
    return first_problem(without_verdict(status), error.status)


def account_of(step: Renormalization, account: str | None) -> str:
    """From that of the solution of its model."""
    own = f"{account}; those sites and energies are the effective model's; " if account else ""
    return own + _note_on_bars(step)


def _note_on_bars(step: Renormalization) -> str:
    note = f"the results are per original site, {step._sites} to a block"
    note += "; the bars include the step's error"
    if is_traced(step):
        return note
    if any(own.check is None for own in _steps(step)):
        return f"{note}, which no patch could check, as the size of its longest terms"
    return f"{note}, as its check shows it"


def _as_rows(check: StepCheck | None, real: np.dtype, names: Collection[str]) -> CheckedLevels:
    heights, shifts = np.full(_ROWS, np.inf, real), np.zeros(_ROWS, real)
    overbound, unseen = np.zeros(_ROWS, bool), Observed(*np.array(_UNSEEN, real))
    observed = dict.fromkeys(names, unseen)
    if check is None:
        heights[:2], shifts[:2] = 0, (_UNCHECKED, -_UNCHECKED)
        rest = (np.array(x, real) for x in (0, [0, 0], 0, 1))
        return CheckedLevels(heights, shifts, overbound, observed, *rest)
    exact, blocks = np.asarray(check.exact), len(check.blocks)
    own = check._weight * (np.asarray(check.effective) - exact)
    exact = exact - exact[0]
    lowered = np.clip(exact + blocks * (own - own[0]), 0, exact)
    rows = np.argsort(lowered, kind="stable")[:_ROWS]
    for target, values in ((heights, lowered), (shifts, own), (overbound, check._overbound)):
        target[: len(rows)] = np.asarray(values)[rows]
    overbound[0] |= check._diverges
    tie = np.finfo(real).eps ** 0.5 * exact[-1]
    distinct = exact[np.diff(exact, prepend=-np.inf) > tie][:_ALWAYS]
    below = [max(own - check._lacking, 0) for own in (0, distinct[:2][-1])]
    for name in observed.keys() & check._observed.keys():
        miss, swing = check._observed[name]
        observed[name] = Observed(real.type(check._weight * miss), real.type(swing / blocks))
    rest = (np.array(x, real) for x in (distinct[-1] + tie, below, blocks, 1))
    return CheckedLevels(heights, shifts, overbound, observed, *rest)
