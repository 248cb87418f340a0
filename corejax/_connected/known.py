"""The blocks of a Hamiltonian with known couplings, for the choice of a method and its checks."""

from typing import NamedTuple

import numpy as np

from .._expansion.blocks import Layout
from .._expansion.scheme import Expansion, Series
from .._lattices.points import Shape
from .._operators.hamiltonian import Hamiltonian, cell_in, with_only
from .._operators.terms import strides
from .matrices import known_couplings
from .plan import on_blocks_of, parts_of, states_at
from .sums import model_of


class KnownBlocks(NamedTuple):
    vectors: np.ndarray
    """From one cell of blocks to the next."""
    shapes: tuple[Shape, ...]
    terms: tuple[np.ndarray, ...]
    parity: np.ndarray
    each: int
    """Sites in a block."""
    first_order_gap: float
    """Gershgorin's bound on it, as a share of the blocks' own; NaN if those have none."""


def known_blocks(h: Hamiltonian, scheme: Series | Expansion | None = None) -> KnownBlocks:
    model = model_of(h := with_only(h), scheme or Series(), {})
    own, couplings = on_blocks_of(model), known_couplings(model, h)
    assert couplings is not None
    states = states_at(model, None, couplings)
    parts, bands = parts_of(model, *states)[0], states.bands
    by_size = zip(own.colours, [parts.fields, *parts.couplings], strict=True)
    turned = {size: np.tensordot(couplings, x, 1) for size, x in by_size}

    size, count = own.sites.size, own.sites.blocks
    bare, gaps, terms = np.zeros((count, len(bands))), np.zeros((count, len(bands))), []
    for shape, (colour, *_) in own.network:
        matrix, singles = turned[len(shape)][colour], np.outer(strides(size, len(shape)), bands)
        block = matrix[np.ix_(*2 * [singles.ravel()])] - matrix[0, 0] * np.eye(singles.size)
        shifts = block.diagonal().real + np.abs(block.diagonal()) - np.abs(block).sum(axis=1)
        for total in (gaps, bare)[: 1 + (len(shape) == 1)]:
            np.add.at(total, [point[-1] for point in shape], shifts.reshape(singles.shape))
        terms.append(np.tensordot(couplings, own.colours[len(shape)][colour].matrices[0], 1))
    terms[0] = terms[0] + (couplings @ own.constants) * np.eye(size)
    return KnownBlocks(
        Layout(model.geometry, own.block).vectors,
        tuple(link.blocks for link in own.network),
        tuple((x if model.dtype.kind == "c" else x.real).astype(model.dtype) for x in terms),
        own.sites.block_parity,
        own.sites.each * len(cell_in(h)),
        gaps.min() / bare.min() if bare.min() > 1e3 * own.sites.noise * bare.max() else np.nan,
    )
