"""Of the ground states that symmetries relate, those that make the observables largest."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.precision import tolerances
from .candidates import Candidates, Hint, preferred, wave_of
from .reference import Reference, Spiral

_STEPS, _LONGEST_STEP = 200, 0.5
"""Of the ascent over rotations; the second is an angle."""


class Domains(NamedTuple):
    references: list[Reference]
    """The given ones, and then rotations of them."""
    numbers: list[int]
    """Of the lowest, and then of that for each observable."""

    def within(self, found: Candidates, exact: Callable[[Reference], Reference]) -> Candidates:
        own = functools.cache(lambda number: exact(self.references[number]))
        first, *rest = self.numbers
        domains = [(own(number), np.bool_(number != first)) for number in rest]
        others = np.array([found.partner, found.lowest.states[0]])
        partner = others[np.abs(others.conj() @ own(first).states[0]).argmin()]
        return found._replace(lowest=own(first), partner=partner, domains=domains)


def domains_of(
    hints: list[Hint], references: list[Reference], rotations: np.ndarray, axis: Spiral | None
) -> Domains:
    """The ``rotations`` are the generators of the continuous symmetries.

    Where the observables leave a choice, a net moment points along the ``axis``. The charge about
    that is then diagonal.
    """
    every = list(hints)
    if axis is not None:
        every.append(Hint((axis.axes * axis.charges) @ axis.axes.conj().T, len(axis.cell) * (0.0,)))
    images = (_turned_to(hint, own, rotations) for hint in every for own in references)
    references = [*references, *filter(None, images)]
    among, alike = np.ones(len(references), bool), tolerances(rotations.dtype).resolution
    waves = (np.array([wave_of(hint.angles, x) for x in references]) for hint in every)
    largest = [hint.largest(own, among, alike) for hint, own in zip(every, waves, strict=True)]
    first = int(preferred(among, largest))
    numbers = (first if own[first] else int(own.argmax()) for own in largest[: len(hints)])
    return Domains(references, [first, *numbers])


def _turned_to(hint: Hint, reference: Reference, rotations: np.ndarray) -> Reference | None:
    """The image of the reference that makes the observable largest; None if all are alike."""
    from scipy.linalg import expm

    wave = np.asarray(wave_of(hint.angles, reference))
    noise = tolerances(wave.dtype)
    slopes = 1j * (hint.matrix @ rotations - rotations @ hint.matrix)
    size = np.linalg.norm(slopes)
    if (
        size <= noise.resolution * np.linalg.norm(hint.matrix)
        or np.abs(wave).max() < noise.resolution
    ):
        return None
    curvatures = 1j * (slopes[:, None] @ rotations - rotations @ slopes[:, None])
    unitary, step = np.eye(len(wave)), np.random.default_rng(0).normal(size=len(rotations))
    for _ in range(_STEPS):
        unitary = expm(1j * np.tensordot(step, rotations, 1)) @ unitary
        turned = (unitary @ wave @ unitary.conj().T).T
        phase = np.exp(-1j * np.angle(np.sum(hint.matrix * turned)) * any(hint.angles))
        slope, curvature = (np.tensordot(phase * x, turned).real for x in (slopes, curvatures))
        if np.linalg.norm(slope) <= noise.symmetry / 100 * size:
            break
        step = slope / max(np.linalg.norm(curvature, 2), np.linalg.norm(slope) / _LONGEST_STEP)
    unitary = unitary.astype(wave.dtype)
    spiral = reference.spiral and reference.spiral._replace(axes=unitary @ reference.spiral.axes)
    return reference._replace(states=reference.states @ unitary.T, spiral=spiral)
