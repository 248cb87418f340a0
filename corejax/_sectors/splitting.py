"""The sectors of a cluster: its charges, each halved by one operation after another.

An operation halves a sector if it maps it on itself and its square is 1 there. So the sectors of a
real Hamiltonian stay real, and a threefold rotation halves nothing. An operation that exchanges two
sectors spares one of them.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._tensors.spin import twice_sz
from .charges import Space, charge_of, classes_of, state_with
from .operations import Operation, State, identity
from .symmetries import Symmetries

_Group = dict[Any, Operation]
"""By their moves."""


class Sector(NamedTuple):
    """The states of one charge that a group of operations leaves unchanged."""

    charge: int
    group: tuple[Operation, ...]
    images: tuple[Operation, ...]
    """Each maps it on a sector that it stands for. The first is the identity."""
    states: int
    """The basis states that have the charge."""
    size: int
    """Its dimension, or slightly more."""


def sectors_of(symmetries: Symmetries) -> tuple[Sector, ...]:
    """Those of the commonest charges first. With SU(2), only those with Sz = 0 or 1/2."""
    space, operations, raising = symmetries
    return _sectors(space, operations, None if raising is None else twice_sz(raising))


@functools.lru_cache(maxsize=256)
def _sectors(
    space: Space, operations: tuple[Operation, ...], spins: State | None
) -> tuple[Sector, ...]:
    one, counts = identity(space.sites, space.d), classes_of(space).counts
    found, seen = [], set()

    def spin(state: State) -> int:
        return sum(spins[x] for x in state) if spins else 0

    for charge in np.argsort(-counts, kind="stable").tolist():
        state = state_with(space, charge)
        if charge in seen or spin(state) not in (0, 1):
            continue
        seen.add(charge)
        own, others = [], [one]
        for operation in operations:
            image = operation.on(state, space.odd)[0]
            if (target := charge_of(space, image)) == charge:
                own.append(operation)
            elif target not in seen and spin(image) == spin(state):
                seen.add(target)
                others.append(operation)
        count = int(counts[charge])
        minus = functools.partial(_minus, state, space.odd)
        for group, images in _halved({one.move: one}, own, minus):
            fixed = sum(min(operation.fixed_states(), count) for operation in group)
            every = tuple(other.after(image) for other in others for image in images)
            found.append(Sector(charge, group, every, count, fixed // len(group)))
    return tuple(found)


def _minus(state: State, odd: State, operation: Operation) -> int:
    """Two operations with one move differ by a charge, so a single state tells their signs."""
    return operation.on(state, odd)[1]


def _halved(
    group: _Group, operations: list[Operation], minus: Callable[[Operation], int]
) -> Iterator[tuple[tuple[Operation, ...], list[Operation]]]:
    """Groups and images for the parts of a sector that the ``operations`` map on itself."""

    def sign_in(members: _Group, operation: Operation) -> int:
        twin = members.get(operation.move)
        return 0 if twin is None else 1 - 2 * (minus(twin) ^ minus(operation))

    # The best operation is one whose two halves the most others keep or exchange.
    best: _Group = {}
    fates: list[int] = []
    for new in operations:
        if new.move in group or sign_in(group, new.after(new)) != 1:
            continue
        coset = {product.move: product for product in map(new.after, group.values())}
        own = [sign_in(coset, other.after(new).after(other.inverse())) for other in operations]
        if np.count_nonzero(own) > np.count_nonzero(fates):
            best, fates = coset, own
        if all(own):
            break
    if not best:
        members = tuple(group.values())
        yield members, [members[0]]
        return
    keeping = [other for other, fate in zip(operations, fates, strict=True) if fate == 1]
    if -1 in fates:
        exchange = operations[fates.index(-1)]
        for members, images in _halved(group | best, keeping, minus):
            yield members, [*images, *map(exchange.after, images)]
    else:
        for coset in best, {move: member.negated() for move, member in best.items()}:
            yield from _halved(group | coset, keeping, minus)
