"""Staggered quarks and their SU(N) gauge field on a chain, in a basis of colour singlets.

A link's flux is a Young diagram, as the lengths of its N rows. The quarks of a site add at most one
box to each row of the diagram on its left, which gives the one on its right. Odd sites are charge
conjugated, so that all sites look alike, and a hop makes or removes a pair.
"""

import functools
import itertools
import math

import numpy as np
from jax.typing import ArrayLike

from .._operators.hamiltonian import Hamiltonian
from .._operators.sites import Site
from .._operators.symmetry import Symmetry
from .._runtime.checks import positive_integer
from .._runtime.memory import require_room
from .._runtime.precision import real_dtype
from ._common import coupling, total

Diagram = tuple[int, ...]


def qcd(
    x: ArrayLike, mass: ArrayLike = 0, colours: int = 2, cutoff: int | None = None
) -> Hamiltonian:
    """H = x Σ (ψ† U ψ + h.c.) + Σ E² + mass/2 Σ (-1)ⁿ ψ†ψ, per staggered site.

    The vacuum of x = 0 has the energy 0. The observable "condensate" is (-1)ⁿ ψ†ψ, from -colours/2
    up. The symmetry "baryons" counts baryons and antibaryons modulo 2.

    Args:
        cutoff: the units of flux on a link: 2j for SU(2), and p + q for SU(3). By default it is 3
            for two colours, and else 2.
    """
    if positive_integer(colours, "colours") < 2:
        raise ValueError("colours must be 2 or more. For U(1), use models.schwinger.")
    cutoff = (3 if colours == 2 else 2) if cutoff is None else positive_integer(cutoff, "cutoff")
    site = _site(int(colours), cutoff)
    pair = total(
        getattr(site, f"send{row}")(0) * getattr(site, f"receive{row}")(1) for row in range(colours)
    )
    h = -coupling(x, "x") * (pair + pair.dagger()) + site.electric(0)
    h += coupling(mass, "mass") / 2 * site.quarks(0)
    return Hamiltonian.chain(
        h, observables={"condensate": site.quarks(0) - colours / 2}
    ).with_symmetries({"baryons": Symmetry.cyclic(site.baryons(0), 2)})


@functools.lru_cache(maxsize=4)
def _site(n: int, cutoff: int) -> Site:
    """Its first two states are the singlets without flux: the vacuum, and a baryon."""
    fewest = math.comb(n - 1 + cutoff, cutoff)
    require_room(max(fewest, 2**n) ** 2, real_dtype(), "A bond", "Lower colours or cutoff.")
    rising = itertools.combinations_with_replacement(range(cutoff + 1), n - 1)
    fluxes = [(*rows[::-1], 0) for rows in rising]
    strips = sorted(itertools.product((0, 1), repeat=n), key=lambda strip: sum(strip) % n)
    states = [(x, strip) for x in fluxes for strip in strips if _added(x, strip) in fluxes]
    send, receive = np.zeros((2, n, len(states), len(states)))
    for (old, (left, strip)), row in itertools.product(enumerate(states), range(n)):
        box, right = np.eye(n, dtype=int)[row], _added(left, strip)
        if (new := (left, tuple(strip + box))) in states:
            send[row, states.index(new), old] = _amplitude(right, row, -np.array(strip))
        # The next site sees that link conjugated, and the quark that left it as a hole.
        if (new := (_added(left, -box[::-1]), tuple(strip + box[::-1]))) in states:
            holes = np.array(strip[::-1])
            receive[row, states.index(new), old] = _amplitude(_conjugate(left), row, 1 - holes)

    lefts, rights = [x for x, _ in states], [_added(*state) for state in states]
    quarks = np.array([sum(strip) for _, strip in states])
    strings = np.sum([*map(_conjugate, lefts)], axis=1) % n + np.sum(rights, axis=1) % n
    site = Site(
        quarks=np.diag(quarks),
        electric=np.diag(
            [(_casimir(a) + _casimir(b)) / 2 for a, b in zip(lefts, rights, strict=True)]
        ),
        baryons=np.diag(1 - 2 * ((quarks - strings) // n % 2)),
        **{f"send{row}": send[row] for row in range(n)},
        **{f"receive{row}": receive[row] for row in range(n)},
    )
    return site.with_cutoff([x[0] == cutoff for x in rights]).with_flux(
        [fluxes.index(x) for x in lefts], [fluxes.index(_conjugate(x)) for x in rights]
    )


def _added(flux: Diagram, boxes: Diagram | np.ndarray) -> Diagram:
    """Without its full columns. The result may be no diagram."""
    rows = np.add(flux, boxes)
    return tuple((rows - rows[-1]).tolist())


def _conjugate(flux: Diagram) -> Diagram:
    return tuple(flux[0] - row for row in reversed(flux))


def _casimir(flux: Diagram) -> float:
    rows = np.array(flux) - np.mean(flux)
    return float(rows @ (rows - 2 * np.arange(len(rows))) / 2)


def _amplitude(link: Diagram, row: int, powers: np.ndarray) -> float:
    """One site's factor in a hop that adds a box to that row of the link.

    The hops generate the unitary group of the sites, in the basis of Gelfand and Tsetlin.
    """
    hooks = np.array(link) - np.arange(len(link))
    apart = np.delete(hooks[row] - hooks, row)
    return float(np.prod((1 + 1 / apart) ** (np.delete(powers, row) / 2)))
