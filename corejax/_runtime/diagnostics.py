"""What a calculation saw on its way, for judging how far to trust it."""

import dataclasses

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """The ``diagnostics`` of a result. They have no derivatives, and are NaN if nothing was solved.

    Attributes:
        smallest_accepted: the smallest overlap of a remnant state, in any cluster and step.
        largest_refused: the largest overlap of a level that was passed over, likewise. If either
            is close to ``min_overlap``, the result hangs on that threshold.
        cut_spacing: the distance from the last kept level of the first block to the next, as a
            share of that one's excitation energy. It is 0 if any step cut a multiplet.
        term_sizes: (range,), the root mean square eigenvalue of the first step's connected term
            on 1, 2, ... blocks. They should fall quickly.
    """

    smallest_accepted: Array
    largest_refused: Array
    cut_spacing: Array
    term_sizes: Array


def unknown(nan: Array) -> Diagnostics:
    """For a result that no step went into."""
    return Diagnostics(nan, nan, nan, nan[..., None])
