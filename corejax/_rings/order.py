"""What tells the ground states of an ordered chain apart, and the symmetry that exchanges them."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .chain import Chain, in_frame, on_every_site, window_of
from .ring import Level

_VISIBLE = 1e-4
"""An order parameter below this is forbidden by a symmetry, and shows the solver's residual."""
_PLAIN = 0.1
"""The sum and the difference of two dimer patterns differ a little, since those overlap."""
_STARTS = 12
_LARGEST_SITE = 9
"""The search for a symmetry takes d⁸ operations and more."""
_SYMMETRIC = 1e-10


def site_densities(grounds: Sequence[Level]) -> np.ndarray:
    """(states, states, d, d): |a><b| on one site."""
    states, ring = [level.state() for level in grounds], grounds[0].ring
    return np.array([[ring.densities(ket, bra, 1)[0] for bra in states] for ket in states])


def differ_on_a_site(grounds: Sequence[Level]) -> bool:
    densities, same = site_densities(grounds), np.eye(len(grounds), dtype=bool)
    means = densities[same]
    return bool(
        np.abs(densities[~same]).max() > _VISIBLE or np.abs(means - means[0]).max() > _PLAIN
    )


def twisted_chains(grounds: Sequence[Level]) -> list[Chain]:
    """For ground states of one momentum: chains whose seam turns the first phase into each other.

    None is found if only time reversal, a reflection or an accident relates the phases.
    """
    chain, densities = grounds[0].ring.chain, site_densities(grounds)
    if chain.parity is not None or chain.flux or chain.d > _LARGEST_SITE:
        return []
    probe = np.random.default_rng(0).normal(size=(chain.d, chain.d, 2)) @ [1, 1j]
    order = np.einsum("abij,ji->ba", densities, probe + probe.conj().T)
    phases = np.linalg.eigh(order)[1]
    first, *others = np.einsum("ap,bp,abij->pij", phases, phases.conj(), densities)
    terms = [on_every_site(chain.frame, term) for term in chain.terms]
    window = window_of(terms)
    found = [_symmetry(window, [first, *others], other, chain.noise) for other in others]
    if any(symmetry is None for symmetry in found):
        return []
    return [_twisted(terms, own, chain.noise) for own in found if own is not None]


def _symmetry(
    window: np.ndarray, every: list[np.ndarray], goal: np.ndarray, noise: float
) -> np.ndarray | None:
    """A unitary on each site that keeps the window, and takes the first phase to the ``goal``.

    ``every`` has the density matrix of a site in each phase.
    """
    from scipy.linalg import expm
    from scipy.optimize import least_squares

    d = len(goal)

    def turned(x: np.ndarray, unitary: np.ndarray) -> np.ndarray:
        x = x.reshape(d, d)
        return expm(x - x.T + 1j * (x + x.T)) @ unitary

    def misses(unitary: np.ndarray) -> np.ndarray:
        return (on_every_site(unitary, window) - window + 0j).ravel().view(float)

    def image_of(phase: np.ndarray, unitary: np.ndarray) -> np.ndarray:
        return min(every, key=lambda own: np.abs(unitary @ phase @ unitary.conj().T - own).max())

    for unitary in sorted(_starts(every, goal), key=lambda own: np.abs(misses(own)).max())[
        :_STARTS
    ]:
        fit = least_squares(
            lambda x, own=unitary: misses(turned(x, own)),
            np.zeros(d * d),
            gtol=1e-15,
            xtol=1e-15,
            max_nfev=40,
        )
        unitary = turned(fit.x, unitary)
        # A ring would avoid its kink by choosing a phase that the seam leaves alone.
        images = [image_of(phase, unitary) for phase in every]
        moves = images[0] is goal and all(a is not b for a, b in zip(images, every, strict=True))
        if moves and np.abs(fit.fun).max() < max(_SYMMETRIC, noise):
            return unitary
    return None


def _starts(every: list[np.ndarray], goal: np.ndarray) -> Iterator[np.ndarray]:
    """Unitaries that permute the phases' density matrices, whatever they do to the window."""
    d, rng = len(goal), np.random.default_rng(0)
    signs = itertools.islice(itertools.product((1, -1), repeat=d - 1), _STARTS)
    angles = [*([1, *own] for own in signs), *np.exp(2j * np.pi * rng.random((_STARTS, d)))]

    def frame(phases: Sequence[np.ndarray]) -> np.ndarray:
        return np.linalg.eigh(np.tensordot(0.6 ** np.arange(len(phases)), phases, 1))[1]

    moved = (
        images
        for images in itertools.permutations(every)
        if images[0] is goal and all(a is not b for a, b in zip(images, every, strict=True))
    )
    for images in itertools.islice(moved, _STARTS):
        yield from (frame(images) * own @ frame(every).conj().T for own in angles)


def _twisted(terms: list[np.ndarray], symmetry: np.ndarray, noise: float) -> Chain:
    from scipy.linalg import schur

    noise = 100 * max(_SYMMETRIC, noise)
    symmetry = symmetry / np.linalg.eigvals(symmetry)[0]
    if np.abs(symmetry - symmetry.T.conj()).max() < noise:
        real = np.abs(symmetry.imag).max() < noise
        signs, frame = np.linalg.eigh(symmetry.real if real else symmetry)
        twist = np.sign(signs)
    else:
        diagonal, frame = schur(symmetry, output="complex")
        twist = diagonal.diagonal()
    return in_frame(terms, frame, None, noise)._replace(twist=twist)
