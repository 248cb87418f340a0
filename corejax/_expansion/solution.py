"""What `solve` returns."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._runtime.status import Reported, Status
from .quantities import Part, PartialSums, Quantities
from .scheme import Expansion


class NoGap(enum.IntEnum):
    """Why the gap is NaN. 0 is that it is not."""

    NOT_ASKED = 1
    NO_LEVEL = 2
    LOST = 3
    KINK = 4


_REASONS = {
    NoGap.NOT_ASKED: "no band was asked for",
    NoGap.NO_LEVEL: "a block's lowest excitation has more states than there are bands; raise bands",
    NoGap.LOST: "the band mixes too strongly with other states; try other bands or another block",
    NoGap.KINK: "an ordered chain's lowest excitation is a kink, which these bands lack",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution(Reported):
    """The result of `solve`. Its numbers are extrapolated, and those that scale are per site.

    A momentum ``k`` is Cartesian: a number on a chain, and else with a last axis of 2 or 3.
    The methods take any array of them, and give a last axis over the bands where there is one.

    Attributes:
        energy, energy_error: of the ground state.
        gap, gap_error: the bottom of the lowest band.
        gap_momentum: where that lies.
        observables, observable_errors: by name. A `Modulated` one is a modulus.
        reference: (2, D), the state of a block on each sublattice; the same twice if it is uniform.
        status: a `Status` value.
        scheme: the scheme that was used.
    """

    energy: Array
    energy_error: Array
    gap: Array
    gap_error: Array
    gap_momentum: Array
    observables: dict[str, Array]
    observable_errors: dict[str, Array]
    reference: Array = dataclasses.field(repr=False)
    status: Array
    _no_gap: Array = dataclasses.field(repr=False)
    _sums: PartialSums = dataclasses.field(repr=False)
    scheme: Expansion = dataclasses.field(metadata={"static": True})

    @property
    def errors(self) -> Quantities:
        """The bar of each number, as in ``errors.dispersion(k)``. They have no derivatives."""
        return Quantities(self._sums, Part.ERROR)

    @property
    def partial_sums(self) -> Quantities:
        """What each number was extrapolated from, with a last axis over the orders of the boxes."""
        return Quantities(self._sums, Part.SUMS)

    def dispersion(self, k: Any) -> Array:
        """ω(k), rising. Two sublattices fold the zone, and double the bands."""
        return Quantities(self._sums, Part.VALUE).dispersion(k)

    def weights(self, name: str, k: Any) -> Array:
        """|<band, k|O(k)|0>|², for an observable on single sites or one of the ``operators``."""
        return Quantities(self._sums, Part.VALUE).weights(name, k)

    def structure_factor(self, name: str, k: Any) -> Array:
        """The static one, <O(k)† O(k)>, without any Bragg peak. The `weights` are a part of it."""
        return Quantities(self._sums, Part.VALUE).structure_factor(name, k)

    def correlation(self, name: str, position: Any, origin: Any = None) -> Array:
        """<O†(origin) O(position)> - <O†><O>. The origin is by default site 0 of cell 0."""
        return Quantities(self._sums, Part.VALUE).correlation(name, position, origin)

    def hopping(self, blocks: Any) -> Array:
        """(bands, bands): the amplitude to an excitation of block 0 from one that far away."""
        return Quantities(self._sums, Part.VALUE).hopping(blocks)

    def _describe(self, pick: Callable[[Array], Any]) -> str:
        if pick(self.status) == Status.CUT_MULTIPLET:
            return "bands cuts a degenerate level of the block; ask for more or for fewer"
        text, reason = super()._describe(pick), pick(self._no_gap)
        return f"{text} (the gap is NaN, as {_REASONS[reason]})" if reason else text
