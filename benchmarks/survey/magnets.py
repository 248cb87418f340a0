"""Quantum magnets in planes and in 3D: exact ground states, deep phases, and published energies."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import graphs
import numpy as np
from classical import ising_model
from graphs import (
    CUBIC,
    FCC,
    HONEYCOMB,
    KAGOME,
    SECOND,
    SQUARE,
    TRIANGULAR,
    Lattice,
    coordination,
    links,
    points,
)
from records import Answer, Case, Rng, any_axes, sign
from spins import Link, SpinModel, Term, X, Z, exchange, field
from tori import Torus, lowest, matrix

_TORI = {
    SQUARE: ([(4, 0), (0, 4)], [(3, 3), (3, -3)]),
    TRIANGULAR: ([(3, 0), (0, 3)], [(2, 2), (-2, 4)]),
    HONEYCOMB: ([(2, 1), (-2, 2)], [(3, 0), (0, 3)]),
    KAGOME: ([(2, 0), (0, 2)], [(2, 1), (-2, 2)]),
    CUBIC: ([(13, 0, 0), (-3, 1, 0), (-9, 0, 1)], [(18, 0, 0), (-5, 1, 0), (-7, 0, 1)]),
}
"""Two for each lattice. The second has longer or fewer short loops round it. Both fit the order of
the models that take them, and hold the momentum of the gap."""
_STRIPED_TORI = [(4, 0), (0, 4)], [(4, 2), (-2, 4)]
_THREE_SUBLATTICE_TORI = [(2, 2), (-2, 4)], [(4, 1), (-1, 5)]

_SHASTRY_SUTHERLAND_GAP = 1, 0, -1, -1 / 2, -1 / 8, 5 / 32, -7 / 384, -0.4450954861, -0.7069408275
"""The series of the triplet at zero momentum, in J′/J."""


def _by_tori(model: SpinModel, phase: str, tori: Sequence[Any] = ()) -> Answer:
    """From two tori, whose difference gives the errors.

    A disordered model must keep the half turn about z. Its energy is the mean over seams that apply
    this or not, which cancels all that winds once round the torus.
    """
    found = []
    for periods in tori or _TORI[model.lattice]:
        # Ground states lie far closer together than this window, and the gaps are well above it.
        energy, excited = lowest(matrix(model, periods), 0.1)
        seams = list(product((0, 1), repeat=len(periods)))[1:] if phase == "disordered" else []
        energies = [energy, *(lowest(matrix(model, periods, seam))[0] for seam in seams)]
        size = Torus(periods, model.sites).size
        found.append((np.mean(energies) / size, excited - energy))
    (energy, gap), errors = found[-1], 2 * np.ptp(found, axis=0) + (1e-9, 1e-4)
    numbers = map(float, (energy, errors[0], gap, errors[1]))
    return Answer(*numbers, phase, f"tori of up to {size} sites")


def _xxz(coupling: float, delta: float, bonds: list[Link]) -> list[Term]:
    """In spins S = σ/2."""
    return exchange(np.array([1, 1, delta]) * coupling / 4, bonds)


def _xxz_model(lattice: Lattice, first: float, delta: float = 1, second: float = 0) -> SpinModel:
    terms = _xxz(first, delta, links(lattice)) + _xxz(second, delta, SECOND.get(lattice, []))
    return SpinModel(terms, lattice)


def _polarized(model: SpinModel, gap: float, phase: str) -> Answer:
    """For a ground state with all spins up."""
    diagonal = (c for c, factors in model.terms if all(axis == Z for axis, _ in factors))
    return Answer(sum(diagonal) / model.sites, 1e-12, gap, 1e-12, phase, "product state")


def saturated(rng: Rng, case: int) -> Case:
    """Antiferromagnets above their saturation field. Magnons repel, so one of them is the gap."""
    j2 = rng.uniform(0.3, 0.9) * (case == 3)
    # With the lowest eigenvalue of the matrix of couplings.
    lattice, least = [
        (HONEYCOMB, -3),
        (TRIANGULAR, -3),
        (KAGOME, -2),
        (SQUARE, min(4 * j2 - 4, -4 * j2)),
        (FCC, -4),
    ][case]
    delta, gap = rng.uniform(0.3, 1.5) if case % 2 == 0 else 1, rng.uniform(0.05, 1.5)
    h = (delta * coordination(lattice) * (1 + j2) - least) / 2 + gap
    model = _xxz_model(lattice, 1, delta, j2).plus(field(Z, -h / 2, points(lattice)))
    model = model._replace(axes=any_axes(rng)) if case == 3 else model
    return Case(model, partial(_polarized, model, gap, "disordered"), case > 0)


def ferromagnet(rng: Rng, case: int) -> Case:
    """Isotropic; with an easy axis in 3D; and with second neighbours too weak to undo the order.

    The isotropic part is never below its ground state, so the gap is the easy axis's for one flip.
    """
    j, delta = rng.uniform(0.5, 2), rng.uniform(1.1, 2) if case == 1 else 1
    lattice = (HONEYCOMB, CUBIC, SQUARE)[case]
    model = _xxz_model(lattice, -j, delta, j * rng.uniform(0.1, 0.3) * (case == 2))
    gap = j * (delta - 1) * coordination(lattice) / 2
    return Case(model, partial(_polarized, model, gap, "ordered"), case == 2)


def factorizing(rng: Rng, case: int) -> Case:
    """The square XY ferromagnet, in the field at which two product states are its ground states."""
    jy = rng.uniform(0.05, 0.25)
    terms = exchange((-1, -jy, 0), links(SQUARE)) + field(Z, -4 * np.sqrt(jy), points(SQUARE))
    model = SpinModel(terms, SQUARE)

    def answer() -> Answer:
        return _by_tori(model, "ordered")._replace(energy=-2 * (1 + jy), energy_error=1e-12)

    return Case(model, answer)


def dimer_product(rng: Rng, case: int) -> Case:
    """Shastry and Sutherland's lattice, and the fully frustrated bilayer."""
    if case == 0:
        j = rng.uniform(0.15, 0.5)
        terms = _xxz(1, 1, graphs.ORTHOGONAL_DIMERS) + _xxz(j, 1, graphs.BETWEEN_DIMERS)
        model = SpinModel(terms, graphs.SHASTRY_SUTHERLAND)
        orders = _SHASTRY_SUTHERLAND_GAP * j ** np.arange(len(_SHASTRY_SUTHERLAND_GAP))
        gap, error = float(orders.sum()), float(np.abs(orders[-2:]).sum())
    else:
        # A triplet cannot move. Below 0.3, no cluster of them costs less than one.
        terms = _xxz(1, 1, graphs.RUNG) + _xxz(rng.uniform(0.1, 0.3), 1, graphs.CROSSED)
        model, gap, error = SpinModel(terms, graphs.CROSSED_BILAYER), 1.0, 1e-12
    answer = partial(Answer, -3 / 8, 1e-12, gap, error, "disordered", "product of singlets")
    return Case(model, answer, True)


def paramagnet(rng: Rng, case: int) -> Case:
    """Ising models in a strong transverse field, and weakly coupled dimers on the honeycomb."""
    if case == 4:
        strong, *weak = links(HONEYCOMB)
        model = SpinModel(_xxz(1, 1, [strong]) + _xxz(rng.uniform(0.1, 0.25), 1, weak), HONEYCOMB)
        return Case(model, partial(_by_tori, model, "disordered"))
    lattice, j = [(SQUARE, sign(rng)), (CUBIC, -1), (TRIANGULAR, 1), (KAGOME, 1)][case]
    h = coordination(lattice) * rng.uniform(1.2, 2.2)
    model = SpinModel(exchange((j, 0, 0), links(lattice)) + field(Z, -h, points(lattice)), lattice)
    return Case(model, partial(_by_tori, model, "disordered"), case > 1)


def deep_order(rng: Rng, case: int) -> Case:
    """Néel order with an easy axis; then Ising order of four kinds in a weak transverse field."""
    if case == 0:
        model = _xxz_model(SQUARE, 1, rng.uniform(3, 6))
        return Case(model, partial(_by_tori, model, "ordered"))
    model = [
        ising_model(HONEYCOMB, sign(rng)),
        ising_model(CUBIC, -1),
        ising_model(SQUARE, 1, rng.uniform(0.9, 1.3)),
        ising_model(TRIANGULAR, 1, h=rng.uniform(2, 4)),
    ][case - 1]
    weak = rng.uniform(1, 2) if case == 2 else rng.uniform(0.3, 0.8)
    model = model.plus(field(X, -weak, points(model.lattice)))
    model = model._replace(axes=any_axes(rng)) if case == 1 else model
    tori = {3: _STRIPED_TORI, 4: _THREE_SUBLATTICE_TORI}.get(case, ())
    return Case(model, partial(_by_tori, model, "ordered", tori), case > 2)


def goldstone(rng: Rng, case: int) -> Case:
    """Square and triangular Heisenberg antiferromagnets, and the triangular XY one."""
    lattice, delta, energy, error = [
        (SQUARE, 1, -0.669442, 1e-6),
        (TRIANGULAR, 1, -0.55, 3e-4),
        (TRIANGULAR, 0, -0.408, 1e-3),
    ][case]
    j = rng.uniform(0.5, 2)
    model = _xxz_model(lattice, j, delta)._replace(axes=np.eye(3) if delta else any_axes(rng))
    answer = partial(Answer, j * energy, j * error, 0.0, 0.0, "ordered", "literature")
    return Case(model, answer, case > 0)


FAMILIES = {
    saturated: 10,
    ferromagnet: 6,
    factorizing: 2,
    dimer_product: 4,
    goldstone: 6,
    paramagnet: 10,
    deep_order: 10,
}
