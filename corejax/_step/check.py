"""A step held against the original model, on a patch that is none of its clusters."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._lattices.blocking import Blocking, blocking_of
from .._lattices.check_patch import check_patch, patch_of_sites
from .._lattices.lattice import Geometry
from .._lattices.points import Point
from .._operators.hamiltonian import Hamiltonian, ends_of, geometry_of, known_parity
from .._operators.symmetry import Symmetry, charges_on_site
from .._operators.terms import Terms, root_mean_square, without_trace
from .._runtime.precision import tolerances
from .._runtime.progress import doing
from .._runtime.tables import Columns, as_html, as_text
from .._runtime.threads import blas_threads
from .kept_options import Given, InSectors
from .patch_levels import Comparison, OnPatch, SharedCharges, compared, shared_charges
from .patch_observables import Observed, Side, compared_observables
from .scheme import Scheme

_QUICK = 2**16
"""A patch grows up to so many states, which take about a second."""
SAFETY = 2
"""The clusters that a patch lacks add to the error too."""
_HOLDS = 0.1
_OVERBOUND = 0.2
"""The largest error of a level that holds, and the least by which one is overbound. They are shares
of the couplings between blocks: the new ones, or the old if less. Sound ground states miss by up
to 0.05, and that of the Hubbard model's plaquettes by 0.4."""


class Origin(NamedTuple):
    """What a step was made from."""

    model: Hamiltonian
    """With the terms and the observables that its clusters had."""
    kept: Any
    """(blocks, states, keep)"""
    couplings: Any
    """For clusters of 2, 3, ... blocks: the root mean square of each term, summed for one block."""


@dataclasses.dataclass(frozen=True, repr=False)
class StepCheck:
    """The ``check`` of a step: low levels of an open patch, in each sector that its model has.

    It prints as a table. Each array has an entry for each level, by rising exact energy.

    Attributes:
        blocks: the patch, as positions on the new lattice.
        charges: by name. Those of a U(1) are fillings, per original site. One that was not declared
            is named by its values on the states of a site, as in "Q[0, 1]".
        exact, effective: the energies of the original and of the step's model, on the patch.
        errors: what their difference amounts to on the infinite lattice, as an error bar for the
            energy per original site of states like these.
        holds: whether that difference is below a tenth of the couplings between blocks.
        energy: how far above the patch's ground state all levels hold that were tried.
        fillings: for each U(1), the range around the ground state's in which the lowest levels
            hold. Like ``energy``, it is NaN if not even the ground state does.
    """

    blocks: tuple[tuple[int, ...], ...]
    charges: dict[str, np.ndarray]
    exact: np.ndarray
    effective: np.ndarray
    errors: np.ndarray
    holds: np.ndarray
    energy: float
    fillings: dict[str, tuple[float, float]]
    _diverges: bool
    """Whether new longest terms outweigh the next, and what a block's kept states cost on average.
    A small patch holds few of them, but on the lattice they can pull dense states far down."""
    _overbound: np.ndarray
    _lacking: float
    """As in `Comparison`, above the ground state."""
    _weight: float
    """As in `CheckPatch`."""
    _observed: dict[str, Observed]

    @property
    def overbound(self) -> bool:
        """Whether at some filling the lowest level lies far below the original's.

        It is also true if the terms grow so much with the range that a larger patch may show that.
        """
        return self._diverges or bool(self._overbound.any())

    def __repr__(self) -> str:
        return f"{as_text(self._columns())}\n{self._verdict()}"

    def _repr_html_(self) -> str:
        return as_html("StepCheck", self._columns(), [self._verdict()], len(self.exact))

    def _columns(self) -> Columns:
        columns = {
            **{name: [f"{x + 0:.4g}" for x in own.tolist()] for name, own in self.charges.items()},
            "exact": [f"{x:.6f}" for x in self.exact.tolist()],
            "effective": [f"{x:.6f}" for x in self.effective.tolist()],
            "error per site": [f"{x:.1e}" for x in self.errors.tolist()],
            "holds": ["yes" if x else "no" for x in self.holds.tolist()],
        }
        return {name: np.array(own) for name, own in columns.items()}

    def _verdict(self) -> str:
        where = f"on a patch of {len(self.blocks)} blocks"
        if self._diverges:
            where = f"its terms grow with the range until they outweigh all others; {where}"
        if math.isnan(self.energy):
            return f"{where} not even the ground state holds"
        ranges = (f"{name} from {a:.3g} to {b:.3g}" for name, (a, b) in self.fillings.items())
        fillings = f", and the lowest for {' and '.join(ranges)} a site" * bool(self.fillings)
        reach = f"up to {self.energy:.3g} above the ground state"
        return f"{where} the levels that were tried hold {reach}{fillings}"


class _Measured(NamedTuple):
    """Both models on the patch. Energies are in the ``unit`` of the original's largest entry."""

    levels: Comparison
    blocks: Sequence[Point]
    weight: float
    """As in `CheckPatch`."""
    charges: SharedCharges
    unit: float
    constant: float
    """The mean of all effective levels."""
    given: dict[int, float]
    """The original's couplings between blocks, by the number of those that they touch."""
    observed: dict[str, Observed]


def checked(
    origin: Origin, new: Hamiltonian, connected: dict[str, Terms], scheme: Scheme, sites: int
) -> StepCheck | None:
    """None if no patch can be solved. A block has that many original ``sites``.

    The ``connected`` terms are those of the new observables.
    """
    measured = _measured(origin, new, connected, scheme)
    return None if measured is None else _judged(measured, np.asarray(origin.couplings), new, sites)


def _measured(
    origin: Origin, new: Hamiltonian, connected: dict[str, Terms], scheme: Scheme
) -> _Measured | None:
    old, kept, (ends, _) = origin.model, np.asarray(origin.kept), ends_of(new)
    assert ends is not None
    before = [np.asarray(term) + np.float64(0) for term in old.terms]
    pairs = zip(new.terms, ends.terms, strict=True)
    after = [np.asarray(term) + np.float64(0) + np.asarray(end) for term, end in pairs]
    if not all(np.isfinite(x).all() for x in (*before, *after, kept)):
        return None
    unit = max(np.abs(x - x[0, 0] * np.eye(len(x))).max() for x in before) or 1
    before, after = ([x / unit for x in own] for own in (before, after))

    fine, coarse, tolerance = geometry_of(old), geometry_of(new), tolerances(kept.dtype)
    blocking = blocking_of(fine.lattice, scheme.block)
    wanted = int(math.log(_QUICK + 0.5, max(kept.shape[1], 2)))
    blocks, weight = check_patch(blocking, coarse, len(after), wanted)
    sizes = map(len, fine.first(len(before)))
    charges = shared_charges(list(zip(sizes, before, strict=True)), kept, blocking.each)
    patch = patch_of_sites(fine, len(before), blocking, blocks)
    exact = OnPatch(patch, before, known_parity(old), charges, charges.old, tolerance.symmetry)
    patch = coarse.patch(blocks, len(after))
    effective = OnPatch(patch, after, known_parity(new), charges, charges.new, tolerance.symmetry)
    # Whoever names the kept states has chosen their sectors, whatever lies lower in others.
    is_chosen = isinstance(scheme.states, InSectors | Given)
    with doing("check"), blas_threads(1):
        if (found := compared(exact, effective, with_others=not is_chosen)) is None:
            return None
        first = Side(exact, old, blocking.points(blocks))
        second = Side(effective, dataclasses.replace(new, observables=connected), blocks)
        seen = compared_observables(first, second, found, tolerance.resolution)
    given = _between_blocks(blocking, fine, before)
    return _Measured(found, blocks, weight, charges, unit, effective.constant, given, seen)


def _judged(measured: _Measured, couplings: np.ndarray, new: Hamiltonian, sites: int) -> StepCheck:
    """The ``couplings`` are those of `Origin`."""
    found, blocks, weight, charges, unit, constant, given, seen = measured
    tolerance = tolerances(new.terms[0].dtype)
    mean = unit * (constant - found.effective.min()) / len(blocks)
    named = dict(_named(new.symmetries, charges, found.examples))
    fillings = {name: own / len(blocks) / sites for name, (own, n) in named.items() if not n}
    shifts, tie = weight * unit * (found.effective - found.exact), unit * tolerance.resolution
    size = min(couplings.sum(), unit * sum(given.values())) + tie
    heights = unit * (found.exact - found.exact[0])
    holds, lacking = np.abs(shifts) <= _HOLDS * size, unit * (found.lacking - found.exact[0])
    reached = heights[heights < heights[~holds].min(initial=np.inf) - tie]
    are_new = len(couplings) >= max([2, *given])
    return StepCheck(
        tuple(map(geometry_of(new).lattice.position, blocks)),
        {name: fillings.get(name, own) for name, (own, _) in named.items()},
        unit * found.exact,
        unit * found.effective,
        SAFETY * np.abs(shifts) / sites,
        holds,
        float(np.clip(lacking, 0, reached[-1])) if len(reached) and lacking > -tie else math.nan,
        {name: _range_of(own, holds) for name, own in fillings.items()},
        bool(are_new and couplings[-1] > max(couplings[-2], mean, tie)),
        found.is_lowest & (shifts < -_OVERBOUND * size),
        float(lacking),
        weight,
        seen,
    )


def _between_blocks(blocking: Blocking, fine: Geometry, terms: list[Any]) -> dict[int, float]:
    """As `Origin.couplings` for the original's terms, by the number of blocks that they touch."""
    found = collections.defaultdict[int, float](float)
    for shape, term in zip(fine.first(len(terms)), terms, strict=True):
        size = root_mean_square(without_trace(term))
        for blocks in blocking.touched(shape) if size > tolerances(term.dtype).input else ():
            found[len(blocks)] += (len(blocks) > 1) * size / blocking.count
    return found


def _named(
    declared: dict[str, Symmetry], charges: SharedCharges, examples: np.ndarray
) -> Iterator[tuple[str, tuple[np.ndarray, int]]]:
    """The totals and the order of each charge that tells more of these product states apart."""
    with jax.ensure_compile_time_eval():
        diagonal = ((name, own) for name, own in declared.items() if not own.reflects)
        tried = [(name, own.order, np.asarray(charges_on_site(own))) for name, own in diagonal]
    for order, old, new in zip(charges.orders.tolist(), charges.old.T, charges.new.T, strict=True):
        tried.append((f"Q{(old % order if order else old).tolist()}", order, new))
    columns = [np.zeros(len(examples))]
    for name, order, of_site in tried:
        totals = of_site[examples].sum(axis=1)
        totals = totals % order if order else totals
        before, now = (len(np.unique(x, axis=1).T) for x in (columns, [*columns, totals]))
        if np.isfinite(totals).all() and (now > before or name in declared):
            columns.append(totals)
            yield name, (totals, order)


def _range_of(fillings: np.ndarray, holds: np.ndarray) -> tuple[float, float]:
    """Around that of the first level, in which the first level of each filling holds."""
    values, firsts = np.unique(fillings, return_index=True)
    failed = values[~holds[firsts]]
    low = failed[failed <= fillings[0]].max(initial=-np.inf)
    inside = values[(values > low) & (values < failed[failed >= fillings[0]].min(initial=np.inf))]
    return (float(inside[0]), float(inside[-1])) if len(inside) else (math.nan, math.nan)
