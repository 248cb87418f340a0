"""The numerical answer for one model, with errors from halving the bond dimension."""

from typing import NamedTuple

import numpy as np
from cells import bond_matrix, site_densities, symmetries
from interacting import Model
from particles import band, bottom, dips
from vumps import Array, Bond, State, expand, pair_density, random_state, relax, truncate


class Level(NamedTuple):
    """What one bond dimension gives."""

    size: int
    residual: float  # Of the VUMPS iteration.
    energy: float
    site_order: float  # The most that a symmetry changes one spin's density matrix,
    bond_order: float  # and that of several spins.
    local: float | None = None
    kink: float | None = None


def _energy(matrix: Array, state: State) -> float:
    return float(np.vdot(matrix, pair_density(state)).real)


def _grow(bond: Bond, state: State, size: int, steps: int, tolerance: float) -> tuple[State, float]:
    while True:
        before = state.size
        state = expand(bond, state, min(size, 2 * before))
        if state.size in (before, size):
            return relax(bond, state, steps, tolerance)
        state = relax(bond, state, 15, 1e-5)[0]


def ground_state(matrix: Array, bond: Bond, size: int, steps: int) -> State:
    """The best of several starts, since the iteration can settle in a false vacuum."""
    rng, found = np.random.default_rng(0), {}
    for start in (1, 1, 2, 2, 4):
        state = relax(bond, random_state(rng, start, len(bond.first[0])), 20, 1e-4)[0]
        state = _grow(bond, truncate(state, 4, 1e-3), 4, 25, 1e-5)[0]
        found[round(_energy(matrix, state), 5)] = state
    states = [_grow(bond, found[key], 8, 30, 1e-5)[0] for key in sorted(found)[:3]]
    state = min(states, key=lambda state: _energy(matrix, state))
    return _grow(bond, truncate(state, 8, 1e-5), size, steps, 1e-7)[0]


def levels(model: Model, size: int, steps: int = 80) -> list[Level]:
    """The results at half the bond dimension, and at all of it that the state needs."""
    matrix = bond_matrix(model)
    bond, real = Bond.of(matrix), np.allclose(matrix.imag, 0)
    fine = truncate(ground_state(matrix, bond, size, steps), size)
    results, momenta = [], {}
    for start, more in ((truncate(fine, (fine.size + 1) // 2), steps), (fine, 10)):
        state, residual = relax(bond, start, more, 1e-7)
        pair = pair_density(state)
        partners = [symmetry(state) for symmetry in symmetries(model, matrix)]
        changes = [pair_density(partner) - pair for partner in partners]
        sites = [np.abs(site_densities(model, change)).max() for change in changes] or [0]
        bonds = [np.linalg.norm(change) for change in changes] or [0]
        energy = np.vdot(matrix, pair).real / (model.cell * model.merged)
        level = Level(state.size, residual, float(energy), float(max(sites)), float(max(bonds)))
        if not model.gapless:
            broken = level.bond_order > 0.03
            even = real and _is_real(pair)
            sectors = {"local": [(state, state, even)]}
            if broken:
                partner = relax(bond, partners[int(np.argmax(bonds))], 25, 1e-7)[0]
                # The mean of kink and antikink is free of the convention for the chain's ends.
                sectors["kink"] = [(state, partner, False), (partner, state, False)]
            for name, sides in sectors.items():
                masses = [_mass(bond, *side, momenta, (name, i)) for i, side in enumerate(sides)]
                level = level._replace(**{name: float(np.mean(masses))})
        results.append(level)
    return results


def _is_real(pair: Array) -> bool:
    return bool(np.abs(pair.imag).max() < 1e-3)


def _mass(bond: Bond, before: State, after: State, even: bool, momenta: dict, key: tuple) -> float:
    """The lowest level. A local band is scanned once, and later refined where it had minima."""
    level = band(bond, before, after)
    # A kink's momentum has no fixed origin, since each ground state's tensor has a free phase.
    known = before is after and key in momenta
    starts, reach = (momenta[key], 0.15) if known else (dips(level, even), np.pi / 8)
    minima = [bottom(level, k, reach, even) for k in starts]
    momenta[key] = [k for _, k in minima]
    return min(minima)[0]


def longer_periods(model: Model) -> float | None:
    """The lowest energy of simple states of period 3 or 4, where such order is conceivable."""
    if model.merged == 1 or model.kind == "ladder" or model.gapless:
        return None
    energies = []
    for period in (3, 4) if model.kind == "spin-1/2" else (3,):
        matrix = bond_matrix(model._replace(merged=period))
        bond, rng = Bond.of(matrix), np.random.default_rng(period)
        for _ in range(2):
            state = relax(bond, random_state(rng, 1, len(bond.first[0])), 15, 1e-4)[0]
            energies.append(_energy(matrix, _grow(bond, state, 4, 20, 1e-4)[0]) / period)
    return min(energies)
