"""A model's operators on its blocks, with their symmetries, apart from the couplings' values.

Each operator is split into *fields*, which multiply conserved charges, and a *rest*. A field only
shifts whole sectors, so the spectra do not depend on it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._connected.plan import Model, on_blocks_of
from .._lattices.connected import Network
from .._operators.charges import uniform_charges
from .._tensors.spin import raising_operator

_SLACK = 10
"""An entry of a block's operator sums several terms, each with its round-off."""


class Space(NamedTuple):
    """The states of a block, as a plain value."""

    odd: tuple[int, ...]
    orders: tuple[int, ...]
    charges: tuple[tuple[int, ...], ...]
    """As from `uniform_charges`."""
    raising: bytes | None
    """A complex S⁺, if the rests have an SU(2) and no operator on single sites is asked about."""

    @property
    def spin(self) -> np.ndarray | None:
        if self.raising is None:
            return None
        raising = np.frombuffer(self.raising, complex).reshape(len(self.odd), -1)
        return raising if raising.imag.any() else raising.real

    @property
    def densities(self) -> np.ndarray:
        """(1 + charges, states): what a field can multiply. That is 1, and each U(1) charge."""
        own = (np.array(x) for x, order in zip(self.charges, self.orders, strict=True) if not order)
        return np.array([len(self.odd) * [1], *(x - x.mean() for x in own)])


class Split(NamedTuple):
    """The parts of all operators, H first, in one list."""

    rests: list[np.ndarray]
    """(parts, colours, states, states), for each size of link."""
    fields: np.ndarray
    """(parts, densities)"""
    owners: np.ndarray
    """(1 + observables, parts): whether a part belongs to H, or to each observable."""

    @property
    def has_rest(self) -> np.ndarray:
        """(parts,)"""
        return np.any([x.any(axis=(1, 2, 3)) for x in self.rests], axis=0)


class Plan(NamedTuple):
    network: Network
    space: Space
    split: Split
    probes: list[np.ndarray]
    """(parts, kinds, sites, states, states), for each operator on single sites."""
    patterns: Any
    """Where the rests have entries, for each size of link."""


@functools.lru_cache(maxsize=16)
def plan_of(model: Model, responding: tuple[bool, ...]) -> Plan:
    """Those probes are ``responding`` of which a susceptibility is wanted, not a correlation.

    An operator with a susceptibility counts as a term of H, and takes away the charges it changes.
    """
    own, count = on_blocks_of(model), 1 + len(model.spans.observables)
    noise, colours = _SLACK * own.sites.noise, list(own.colours.values())

    def stacked(same: Any, numbers: Any) -> np.ndarray:
        return np.stack([np.concatenate([x.matrices[i] for i in numbers]) for x in same], axis=1)

    def cleaned(x: np.ndarray) -> np.ndarray:
        x = np.where(np.abs(x) > noise, x, 0)
        return x if x.imag.any() else x.real

    matrices = [cleaned(stacked(same, range(count))) for same in colours]
    probes = [cleaned(stacked(colours[0], [count + i])) for i in range(len(responding))]
    terms = [*zip(own.colours, matrices, strict=True)]
    terms += [(1, x) for x, responds in zip(probes, responding, strict=True) if responds]
    orders, charges = uniform_charges(own.sites.size, ((n, pattern_of(x)) for n, x in terms))
    odd = tuple((own.sites.block_parity < 0).astype(int).tolist())
    space = Space(odd, tuple(orders), tuple(map(tuple, charges.tolist())), None)

    fields = matrices[0].diagonal(0, 2, 3).mean(axis=1) @ np.linalg.pinv(space.densities)
    shifts = (fields @ space.densities)[:, None, :, None] * np.eye(len(odd))
    rests = [cleaned(matrices[0] - shifts), *matrices[1:]]
    every = [(x, noise) for same in rests for part in same for x in part if x.any()]
    if not probes and (raising := raising_operator(every, odd)) is not None:
        space = space._replace(raising=raising.astype(complex).tobytes())
    lengths = [len(x) for x in colours[0][0].matrices[:count]]
    split = Split(rests, fields, np.repeat(np.eye(count, dtype=bool), lengths, axis=1))
    return Plan(own.network, space, split, probes, list(map(pattern_of, rests)))


def pattern_of(matrices: np.ndarray) -> np.ndarray:
    """Where any of them, or of their adjoints, has an entry."""
    found: Any = matrices.reshape(-1, *matrices.shape[-2:]).any(axis=0)
    return found | found.T
