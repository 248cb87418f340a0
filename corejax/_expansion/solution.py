"""What `solve` returns."""

import dataclasses
import enum
import re
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._kernel.derivatives import distrust
from .._operators.hamiltonian import Hamiltonian
from .._rings.scheme import Rings
from .._rings.verdict import KINDS
from .._runtime.phase import Phase
from .._runtime.status import Reported, Status, names_of
from .._runtime.tables import Columns, with_bar
from .limits import Part, PartialSums
from .moments import name_of
from .quantities import Quantities
from .reference import period_in
from .ring_band import BandErrors, RingBand
from .scheme import Expansion, Series, is_connected
from .spectra import every_band

R = TypeVar("R", bound=Any)
HIDDEN = chr(0x10FFFF)
"""It begins the name of an observable that is not the user's, and sorts after all of those."""


class NoGap(enum.IntEnum):
    """Why the gap is NaN. 0 is that it is not."""

    NOT_ASKED = 1
    NO_LEVEL = 2
    LOST = 3
    KINK = 4
    OTHER_LEVEL = 5
    DECAYS = 6


_REASONS = {
    NoGap.NOT_ASKED: "no band was asked for",
    NoGap.NO_LEVEL: "a block's lowest excitation has more states than there are bands; raise bands",
    NoGap.LOST: "the band mixes too strongly with other states; try other bands or another block",
    NoGap.KINK: "an ordered chain's lowest excitation is a kink, which these bands lack; use Rings",
    NoGap.OTHER_LEVEL: (
        "a cluster has an excitation below the bands, such as a bound pair; try more bands, or a "
        "block that holds it"
    ),
    NoGap.DECAYS: (
        "a band can decay into other states of its own energy; try fewer bands, or an Expansion"
    ),
}
_OWN_MESSAGES = {
    (Status.CUT_MULTIPLET, Expansion): (
        "bands cuts a degenerate level of the block, or a step's keep does; ask for more or fewer"
    ),
    (Status.WRONG_GROUND_STATE, Expansion): (
        "a product state, a lower bound or a torus contradicts the state that the boxes found; try "
        "a cell or a block that holds the period of the order"
    ),
    (Status.NOT_DETERMINED, Expansion): (
        "product states of different orders are equally low, and the sums cannot choose among "
        "them; the ground state may be macroscopically degenerate, or entangled"
    ),
    (Status.NOT_CONVERGED, Expansion): (
        "the sums do not settle, and the energy's bar is too wide to support anything; raise "
        "sites or the budget, or try another block"
    ),
    (Status.CUT_MULTIPLET, Series): (
        "bands cuts a degenerate level of a block, or a step's keep does; ask for more or fewer"
    ),
    (Status.POOR_REFERENCE, Series): (
        "the gap has closed, or the blocks' ground states are degenerate, or they differ within a "
        "batch or from those assumed under jit; try other blocks, or boxes"
    ),
    (Status.WRONG_GROUND_STATE, Series): (
        "a product state, a bound or a torus contradicts the clusters' energy; try boxes"
    ),
    (Status.NOT_CONVERGED, Series): (
        "the sums do not settle, and the energy's bar is too wide to support anything; take larger "
        "clusters, or try other blocks"
    ),
    (Status.NOT_CONVERGED, Rings): (
        "the rings' energies do not settle, and their bar is too wide to support anything; raise "
        "sites or the budget"
    ),
    (Status.WRONG_GROUND_STATE, Rings): (
        "a product state or a lower bound contradicts the energy that the rings found; raise sites "
        "or the budget"
    ),
    (Status.SOLVER_FAILED, Rings): (
        "the low levels of a ring did not converge, or rest on couplings that are lost beside the "
        "largest; lower sites, or bring the couplings within a factor of 1e9"
    ),
    (Status.EMPTY_SECTOR, Rings): (
        "too few rings, or blocks, have states with the given charges; check them, or raise sites"
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution(Reported):
    """The result of `solve`. Its numbers are extrapolated, and those that scale are per site.

    Its methods, ``errors`` and ``partial_sums`` need an `Expansion` or a `Series`; `Rings` with an
    ``excitation`` give the ``dispersion`` and its errors alone. A momentum ``k`` is Cartesian: a
    number on a chain, and else with a last axis of 2 or 3. The methods take any array of them, and
    give a last axis over the bands where there is one.

    Attributes:
        energy, energy_error: of the ground state.
        gap, gap_error: the lowest excitation. In an ordered chain, that may be one kink.
        gap_momentum: where it lies. From `Rings`, that is only the nearest momentum of the longest
            one, and NaN unless there is one ground state below a gap.
        observables, observable_errors: by name. A `Modulated` one is a modulus.
        reference: (sublattices, D), the state of a block on each; the same twice if it is uniform.
            A spiral that does not repeat gives that of block 0, three times.
            Connected clusters give a cell's blocks, up to 2¹⁶ states. `Rings` have none.
        status: a `Status` value.
        scheme: the scheme that was used, or chosen.
        phase: a `Phase` value.
        wavevector: of the order, Cartesian; zero if it has the lattice's period, and NaN if that is
            not known. Of several, it is that of the strongest Bragg peak; from `Rings`, the least.
        wavevector_error: a length. It is zero unless the order is a spiral that does not repeat.
    """

    energy: Array
    energy_error: Array
    gap: Array
    gap_error: Array
    gap_momentum: Array
    observables: dict[str, Array]
    observable_errors: dict[str, Array]
    reference: Array | None = dataclasses.field(repr=False)
    status: Array
    _no_gap: Array = dataclasses.field(repr=False)
    """A `NoGap`; or from rings, the `Kind` of the gap."""
    _sums: PartialSums | None = dataclasses.field(repr=False)
    scheme: Expansion | Series | Rings = dataclasses.field(metadata={"static": True})
    phase: Array = dataclasses.field(default=np.int32(0), kw_only=True)  # type: ignore[assignment]
    wavevector: Array = dataclasses.field(kw_only=True)
    wavevector_error: Array = dataclasses.field(kw_only=True)
    _band: RingBand | None = dataclasses.field(default=None, kw_only=True, repr=False)
    _account: ClassVar[str | None] = None
    """Of a scheme that `solve` chose. It is no field, so that results are one kind of pytree."""

    @property
    def summary(self) -> str:
        """The numbers of one point with their bars, and what was done, as lines of text."""
        if np.ndim(self.status):
            raise ValueError("A summary is that of one point. For a scan, use message or save_csv.")
        rows = [
            ("phase", Phase(int(self.phase)).name.lower()),
            *([("order", order)] if (order := self._order(np.asarray)) else []),
            ("energy", with_bar(self.energy, self.energy_error)),
            ("gap", with_bar(self.gap, self.gap_error)),
            *((n, with_bar(x, self.observable_errors[n])) for n, x in self.observables.items()),
            ("scheme", repr(self.scheme)),
        ]
        width = max(len(name) for name, _ in rows)
        return "\n".join([*(f"{name:{width}}  {text}" for name, text in rows), self.message])

    @property
    def errors(self) -> Any:
        """The bar of each number, as in ``errors.dispersion(k)``. They have no derivatives."""
        return self._quantities(Part.ERROR) if self._band is None else BandErrors(self._band)

    @property
    def partial_sums(self) -> Quantities:
        """What each number was extrapolated from, with a last axis over the orders.

        Those of a `Series` begin with order 0, so their differences are its terms.
        """
        return self._quantities(Part.SUMS)

    def dispersion(self, k: Any) -> Array:
        """ω(k), rising. Sublattices fold the zone and multiply the bands; a spiral triples them."""
        return (self._band or self._quantities(Part.VALUE)).dispersion(k)

    def weights(self, name: str, k: Any) -> Array:
        """|<band, k|O(k)|0>|², for an observable on single sites or one of the ``operators``."""
        return self._quantities(Part.VALUE).weights(name, k)

    def structure_factor(self, name: str, k: Any) -> Array:
        """The static one, <O(k)† O(k)>, without any Bragg peak. The `weights` are a part of it."""
        return self._quantities(Part.VALUE).structure_factor(name, k)

    def correlation(self, name: str, position: Any, origin: Any = None) -> Array:
        """<O†(origin) O(position)> - <O†><O>. The origin is by default site 0 of cell 0."""
        return self._quantities(Part.VALUE).correlation(name, position, origin)

    def decays(self, k: Any) -> Array:
        """Whether each band of the `dispersion` can decay into two excitations there.

        It then has a width, which its bar does not show.
        """
        return self._quantities(Part.VALUE).decays(k)

    def moment(self, position: Any) -> Array:
        """(3,): the ordered moment <S> of that site, from boxes. It has no derivative.

        A site of d states counts as a spin (d - 1) / 2, and one with fermions by its odd states.
        """
        return self._quantities(Part.VALUE).moment(position)

    def hopping(self, blocks: Any) -> Array:
        """(bands, bands): the amplitude to an excitation of block 0 from one that far away."""
        return self._quantities(Part.VALUE).hopping(blocks)

    def _quantities(self, part: Part) -> Quantities:
        if self._sums is None and isinstance(self.scheme, Expansion):
            raise ValueError(f"This result has no sums over boxes: {self.message}")
        if self._sums is None:
            raise ValueError(
                "Rings give no correlations or partial sums, and a band only with excitation=. For "
                "those, pass solve an Expansion, if a product state resembles the ground state."
            )
        return Quantities(self._sums, part)

    def _columns(self) -> Columns:
        return super()._columns() | {"phase": names_of(Phase, self.phase)}

    def _order(self, pick: Callable[[Array], Any]) -> str:
        """Its name, unless it has the lattice's period. A batch leaves out any pitch."""
        wavevector, sums = np.array(pick(self.wavevector)), self._sums
        if not np.nan_to_num(wavevector).any():
            return ""
        name, period = "order", 2
        if sums is not None and sums.moments is not None and self.reference is not None:
            period = period_in(
                *(np.array(pick(x)) for x in (sums.bands.cell, sums.bands.pitch))
            ).size
            name = name_of(np.array(pick(sums.moments))[0], np.array(pick(self.reference)), period)
        if np.ndim(self.status) and name.endswith("spiral"):
            return name
        parts = ", ".join(f"{x:.4g}π" if x else "0" for x in np.ravel(wavevector / np.pi).round(4))
        parts = re.sub(r"(?<![.\d])1π", "π", parts)
        bar = f" +- {x:.1g}π" if (x := pick(self.wavevector_error) / np.pi) > 1e-4 else ""
        return f"{name}, at the wavevector {f'({parts})' if wavevector.ndim else parts}{bar}"

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        status, reason, notes = pick(self.status), pick(self._no_gap), []
        kind = Series if is_connected(self.scheme) else type(self.scheme)
        text = _OWN_MESSAGES.get((status, kind)) or super()._describe(pick)
        phase = f"{Phase(pick(self.phase)).name.lower()} phase"
        if isinstance(self.scheme, Rings) and reason:
            notes = [phase, *KINDS[reason]]
        elif reason:
            notes = [f"the gap is NaN, as {_REASONS[reason]}"]
        elif self._account and not status:
            notes = [phase]
        notes += filter(None, [self._order(pick), self._account])
        return f"{text} ({'; '.join(notes)})" if notes else text


def every_dispersion(result: Solution, k: Array) -> tuple[Array, Array]:
    """With its errors, and in shapes that a trace knows: unused bands are NaN."""
    if result._sums is None:
        return result.dispersion(k[:, 0]), result.errors.dispersion(k[:, 0])
    return every_band(Part.VALUE, result._sums, k), every_band(Part.ERROR, result._sums, k)


def with_account(result: R, account: str) -> R:
    result = dataclasses.replace(result)
    object.__setattr__(result, "_account", account)
    return result


def with_bars(rule: Callable[[Any, Any, Any], Any], result: Solution, other: Solution) -> Solution:
    """Each bar becomes ``rule`` of itself, the other's, and how far their numbers lie apart."""

    def new(value: Any, bar: Any, other_value: Any, other_bar: Any) -> Any:
        return rule(bar, other_bar, abs(jax.lax.stop_gradient(value - other_value)))

    names = {"energy_error": "energy", "gap_error": "gap", "observable_errors": "observables"}
    bars = {
        bar: jax.tree.map(new, *(getattr(x, n) for x in (result, other) for n in (name, bar)))
        for bar, name in names.items()
    }
    return dataclasses.replace(result, **bars)


def without_hidden(tree: Any) -> Any:
    def shown(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        return {name: value for name, value in node.items() if not name.startswith(HIDDEN)}

    return jax.tree.map(shown, tree, is_leaf=lambda node: isinstance(node, dict))


def spoiled(tree: Any, h: Hamiltonian, where: Array) -> Any:
    """NaN for its numbers, and for their derivatives, ``where`` asked."""

    def spoil(x: Array) -> Array:
        inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return distrust(jnp.where(where, jnp.nan, x), h.terms, where) if inexact else x

    return jax.tree.map(spoil, tree)
