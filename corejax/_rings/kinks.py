"""The energy of one kink between two ground states, from rings that are forced to hold one.

If the ground states are shifts of each other, a length that does not fit their period does that. If
a symmetry of the sites exchanges them, a seam that applies it does.
"""

from collections.abc import Sequence

import numpy as np

from .._sequences.lengths import FEWEST, USED, gap_limit, is_extensive
from .._sequences.numbers import Estimate, combined
from .excitations import band_bottom, expected_error, neighbour_of
from .order import twisted_chains
from .ring import Level, Ring, Series


def kinks_of(
    series: Series, longest: int, lengths: list[int], grounds: Sequence[Level], energy: Estimate
) -> tuple[list[Estimate], list[Estimate]] | None:
    """Those that shift the pattern by 1, 2, ... cells; and those that twist it, with any shift.

    It is None if some kind is out of reach. ``grounds`` are those of the last of the ``lengths``.
    """
    alike = [x for x in grounds if abs(np.sin((x.momentum - grounds[0].momentum) / 2)) < 1e-6]
    period, every = len(grounds) // len(alike), series.lengths(longest, 1)
    misfits = [[n for n in every if n % period == rest][-USED:] for rest in range(1, period)]
    if len(alike) > 1 and series.twisted is None:
        series.twisted = list(map(Series, twisted_chains(alike)))
    twisted = series.twisted or [] if len(alike) > 1 else []
    # Between three rings of a longer period, there are two of each other length.
    if any(len(own) < FEWEST - (period > 2) for own in misfits) or len(twisted) != len(alike) - 1:
        return None
    forced = [[series[n] for n in own] for own in misfits]
    forced += [[other[n] for n in own] for other in twisted for own in (lengths, *misfits)]
    kinks = [kink for rings in forced if (kink := _kink(rings, energy))]
    return (kinks[: period - 1], kinks[period - 1 :]) if len(kinks) == len(forced) else None


def _kink(rings: list[Ring], energy: Estimate) -> Estimate | None:
    """None if the rings escape it, by taking a phase that lies a little higher."""
    lengths = [ring.length for ring in rings]
    gaps = [band_bottom(ring.ground, combined([ring.length], [energy.number])) for ring in rings]
    if is_extensive(lengths, [gap.value for gap in gaps]):
        return None
    limit = gap_limit(lengths, gaps, expected_error(gaps[-1].value, neighbour_of(rings[-1].ground)))
    # The error of the vacuum grows with the length, and the extrapolation may double it.
    return limit._replace(error=limit.error + 2 * lengths[-1] * energy.error)
