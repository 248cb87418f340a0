"""The sectors of a cluster: each has a charge and a momentum, and is then halved again and again.

A symmetry halves a sector if it maps it on itself and its square is 1 there. So the sectors of a
real Hamiltonian stay real, but for their momenta, and a threefold rotation halves nothing. A
symmetry that exchanges two sectors spares one of them.
"""

import functools
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._tensors.spin import twice_sz
from .charges import Space, charge_of, classes_of, state_with
from .operations import HALF, Operation, State, identity
from .symmetries import Symmetries

_Group = dict[Any, Operation]
"""By their permutations."""
Momentum = tuple[Fraction, ...]
"""The phase that each translation gives the states, in turns."""


class Translations(NamedTuple):
    """Of a torus, the identity first; and the eigenvalues that they can have together."""

    operations: tuple[Operation, ...]
    momenta: tuple[Momentum, ...]


class Image(NamedTuple):
    """A sector with the same levels as another, and the symmetry that maps that one on it."""

    operation: Operation
    momentum: int = 0
    """Its number among those of the `Translations`."""
    time_reversed: bool = False


class Sector(NamedTuple):
    """The states of one charge that every element of a group leaves unchanged."""

    charge: int
    group: tuple[Operation, ...]
    images: tuple[Image, ...]
    """The sectors that it stands for, itself first."""
    states: int
    """How many product states have the charge."""


def with_momentum(translations: tuple[Operation, ...], momentum: Momentum) -> tuple[Operation, ...]:
    """Each with the phase that makes it leave the states of that momentum unchanged."""
    return tuple(x.times(-phase) for x, phase in zip(translations, momentum, strict=True))


@functools.lru_cache(maxsize=256)
def _sectors(
    space: Space,
    operations: tuple[Operation, ...],
    spins: State | None,
    smallest: int,
    translations: Translations,
    wanted: tuple[tuple[int, int], ...] | None,
    is_real: bool,
) -> tuple[Sector, ...]:
    counts, (shifts, momenta) = classes_of(space).counts, translations
    numbers = {momentum: i for i, momentum in enumerate(momenta)}
    by_permutation = {shift.permutation: i for i, shift in enumerate(shifts)}
    every = [(q, k) for q in range(len(counts)) for k in range(len(momenta))]
    left = dict.fromkeys(sorted(every if wanted is None else wanted, key=lambda x: -counts[x[0]]))

    def spin(charge: int) -> int:
        return sum(spins[x] for x in state_with(space, charge)) if spins else 0

    @functools.cache
    def action(operation: Operation, charge: int) -> tuple[int, list[tuple[int, Fraction]]]:
        """The image of the charge; and for each translation T, g⁻¹Tg as another times a phase."""
        state, inverse = state_with(space, charge), operation.inverse()
        seen = [inverse.after(shift).after(operation) for shift in shifts]
        others = [by_permutation[shift.permutation] for shift in seen]
        phases = [
            shift.phase_on(state, space.odd) - shifts[i].phase_on(state, space.odd)
            for shift, i in zip(seen, others, strict=True)
        ]
        return charge_of(space, operation.image_of(state)), list(zip(others, phases, strict=True))

    found = []
    while left:
        del left[(label := next(iter(left)))]
        (charge, k), keeping = label, []
        if spin(charge) not in (0, 1):
            continue
        others = [(charge, Image(shifts[0], k))]
        for operation in operations:
            target, seen = action(operation, charge)
            image = target, numbers[tuple((momenta[k][i] + phase) % 1 for i, phase in seen)]
            if image == label:
                keeping.append(operation)
            elif image in left and spin(target) == spin(charge):
                del left[image]
                others.append((target, Image(operation, image[1])))
        for target, (operation, own, _) in others[:] if is_real else ():
            if (image := (target, numbers[tuple(-x % 1 for x in momenta[own])])) in left:
                del left[image]
                others.append((target, Image(operation, image[1], True)))

        start = {x.permutation: x for x in with_momentum(shifts, momenta[k])}
        phase = functools.partial(
            Operation.phase_on, state=state_with(space, charge), odd=space.odd
        )
        for group, inner in _halved(start, keeping, phase, counts[charge] / max(smallest, 1e-9)):
            images = (x._replace(operation=x.operation.after(y)) for _, x in others for y in inner)
            found.append(Sector(charge, group, tuple(images), int(counts[charge])))
    return tuple(found)


def sectors_of(
    symmetries: Symmetries,
    smallest: int = 0,
    translations: Translations | None = None,
    wanted: tuple[tuple[int, int], ...] | None = None,
    is_real: bool = False,
) -> tuple[Sector, ...]:
    """Those of the commonest charges first. With SU(2), only those with Sz = 0 or 1/2.

    Args:
        smallest: a sector of up to about this size is not halved further.
        wanted: pairs of a charge and a momentum, by their numbers; by default all.
        is_real: whether time reversal relates opposite momenta.
    """
    space, operations, raising = symmetries
    none = Translations((identity(space.sites, space.d),), ((Fraction(0),),))
    spins = None if raising is None else twice_sz(raising)
    return _sectors(space, operations, spins, smallest, translations or none, wanted, is_real)


@functools.lru_cache(maxsize=1024)
def largest_size(sector: Sector) -> int:
    """By Burnside's lemma: the number of its orbits, or slightly more."""

    def fixed_states(element: Operation) -> int:
        count, left, states = 1, set(element.sites), np.array(element.states)
        while left:
            site, cycled = left.pop(), states
            while (site := element.sites[site]) in left:
                left.remove(site)
                cycled = states[cycled]
            count *= int(np.sum(cycled == np.arange(len(states))))
        return min(count, sector.states)

    return sum(map(fixed_states, sector.group)) // len(sector.group)


def _halved(
    group: _Group, operations: list[Operation], phase: Callable[..., Fraction], most: float
) -> Iterator[tuple[tuple[Operation, ...], list[Operation]]]:
    """Groups and images for the parts of a sector that the ``operations`` map on itself.

    Two symmetries that permute alike differ by a charge, so their ``phase`` on one state tells
    their ratio on all. A group stops growing once it has the ``most`` elements.
    """

    def sign_in(members: _Group, operation: Operation) -> int:
        twin = members.get(operation.permutation)
        ratio = None if twin is None else (phase(twin) - phase(operation)) % 1
        return {0: 1, HALF: -1}.get(ratio, 0)

    # The best symmetry is one whose two halves the most others keep (1) or exchange (-1).
    best: _Group = {}
    fates: list[int] = []
    for new in operations if len(group) < most else ():
        if new.permutation in group or sign_in(group, new.after(new)) != 1:
            continue
        coset = {product.permutation: product for product in map(new.after, group.values())}
        signs = [sign_in(coset, other.after(new).after(other.inverse())) for other in operations]
        if np.count_nonzero(signs) > np.count_nonzero(fates):
            best, fates = coset, signs
        if all(signs):
            break
    if not best:
        members = tuple(group.values())
        yield members, [members[0]]
        return
    keeping = [other for other, fate in zip(operations, fates, strict=True) if fate == 1]
    if -1 in fates:
        exchange = operations[fates.index(-1)]
        for members, images in _halved(group | best, keeping, phase, most):
            yield members, [*images, *map(exchange.after, images)]
    else:
        for coset in best, {key: member.times(HALF) for key, member in best.items()}:
            yield from _halved(group | coset, keeping, phase, most)
