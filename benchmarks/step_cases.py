"""Steps whose models have known answers: those on which the bars were set, and others."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import common  # noqa: F401, for the path of the tests' modules
import numpy as np

import corejax as cj
import exact

S, PAULI, MODELS = cj.sites.Spin(1 / 2).S, cj.sites.Pauli(), cj.models
DIMERS = cj.lattices.Groups([[(0, 0, 0), (0, 0, 1)], [(1, 0, 2), (0, 1, 3)]])
MOMENTA = (np.arange(20000) + 0.5) * np.pi / 20000


class Case(NamedTuple):
    name: str
    model: cj.Hamiltonian
    scheme: cj.Scheme
    method: Any
    """For `solve`."""
    known: dict[str, float]
    """The energy, and perhaps the gap and some observables."""


def cases(name, model, method, known, blocks, keep, ranges, **settings) -> Iterator[Case]:
    for block, reach in itertools.product(blocks, ranges):
        scheme = cj.Scheme(block, keep, reach, **settings)
        label = f"{name}, {block if isinstance(block, int | tuple) else 'blocks'}, range {reach}"
        yield Case(label, model, scheme, method, known)


def xy_chain(anisotropy, field, blocks, ranges) -> Iterator[Case]:
    """Free fermions."""
    levels = np.hypot(field - np.cos(MOMENTA), anisotropy * np.sin(MOMENTA))
    gap = 2 * levels.min() * (levels.min() > 1e-3)
    known = {"energy": -levels.mean(), "gap": gap, "z": np.mean((field - np.cos(MOMENTA)) / levels)}
    # Barouch and McCoy.
    order = (2 / (1 + anisotropy)) ** 0.5 * (anisotropy**2 * max(1 - field**2, 0)) ** 0.125
    model, known = MODELS.xy(anisotropy, field), known | {"magnetization": order}
    return cases(f"XY {anisotropy} {field}", model, cj.Rings(12), known, blocks, 2, ranges)


def xxz_chain(delta, blocks, ranges) -> Iterator[Case]:
    known = {"energy": exact.xxz_energy(delta)} | ({"gap": 0} if delta <= 1 else {})
    return cases(f"XXZ {delta}", MODELS.xxz(delta), cj.Rings(14), known, blocks, 2, ranges)


@functools.cache
def by_series(model, *args, order, **settings) -> dict[str, float]:
    """The original model's own series, which takes no step and has far narrower bars."""
    h = model(*args, **settings)
    z = {"z": sum(PAULI.Z(*x) for x in h.lattice.sites)} if model is MODELS.transverse_ising else {}
    found = cj.solve(h, cj.Series(order), observables=z)
    return {"energy": float(found.energy), "gap": float(found.gap)} | {
        name: float(found.observables[name]) for name in z
    }


def paramagnet(name, field, order, boxes, blocks, ranges) -> Iterator[Case]:
    lattice = getattr(cj.lattices, name)()
    known = by_series(MODELS.transverse_ising, field, order=order, lattice=lattice)
    model = MODELS.transverse_ising(field, lattice=lattice)
    return cases(f"{name} Ising {field}", model, cj.Expansion(boxes), known, blocks, 2, ranges)


def bosons(between, gap, ranges) -> Iterator[Case]:
    """Shastry and Sutherland's dimers are exact. The gaps are limits of sums over clusters."""
    model = MODELS.shastry_sutherland(between)
    model = model.with_symmetries({"Sz": cj.Symmetry.u1(S(0, 0, 0)[2])})
    known, states = {"energy": -3 / 8, "gap": gap}, cj.kept.InSectors({"Sz": [0, 1]})
    method = cj.Expansion(12, reference=[1, 0, 0, 0])
    return cases(f"dimers {between}", model, method, known, [DIMERS], 2, ranges, states=states)


def plaquettes(between, ranges) -> Iterator[Case]:
    known = {"energy": by_series(MODELS.plaquettes, between, order=4)["energy"]}
    method = cj.Expansion(6, reference=[1, 0, 0, 0])
    return cases(
        f"plaquettes {between}", MODELS.plaquettes(between), method, known, [(1, 1)], 4, ranges
    )


def by_sums(name, model, sums, method, blocks, keep, ranges) -> Iterator[Case]:
    """Against the original model's own ``sums``, which take no step and have far narrower bars."""
    found = cj.solve(model, sums)
    assert found.ok, found.message
    known = {name: float(x) for name, x in {"energy": found.energy, **found.observables}.items()}
    return cases(name, model, method, known, blocks, keep, ranges)


def ordered_ising(name, field, sums, blocks, ranges) -> Iterator[Case]:
    model = MODELS.transverse_ising(field, lattice=getattr(cj.lattices, name)())
    boxes = cj.Expansion(sums), cj.Expansion(12)
    return by_sums(f"{name} Ising {field}", model, *boxes, blocks, 2, ranges)


def scalar_field(mass_squared, keep, ranges) -> Iterator[Case]:
    model = MODELS.phi4(mass_squared, 1, states=8)
    field = model.observables["field"][0]
    model = cj.Hamiltonian.chain(
        model.terms, observables={"field": [field], "square": [field @ field]}
    )
    name = f"φ⁴ {mass_squared}, keep {keep}"
    return by_sums(name, model, cj.Expansion(6), cj.Rings(8), [1], keep, ranges)


def used_for_the_constants() -> Iterator[Case]:
    for field in (1.5, 2.5):
        yield from ordered_ising("square", field, 16, [(2, 1)], (2, 3))
    for mass_squared, keep in (1, 2), (-1, 3), (-8, 2):
        yield from scalar_field(mass_squared, keep, (2, 3))
    for delta in (0, 1):
        yield from xxz_chain(delta, [3], (2, 3, 4))
    for field in (0.3, 0.7, 0.9, 1, 1.15, 1.6, 3):
        yield from xy_chain(1, field, (2, 3), (2, 3, 4))
    for anisotropy, field in ((0.5, 0.4), (0.5, 1), (0.5, 1.3), (0.3, 2)):
        yield from xy_chain(anisotropy, field, [3], (2, 3, 4))
    known = {"energy": -1.401484039, "gap": 0.41048}
    yield from cases("spin 1", MODELS.bilinear_biquadratic(0), cj.Rings(8), known, [2], 4, (2, 3))
    known = {"energy": -0.578043140, "gap": 0.50249}
    yield from cases("ladder", MODELS.ladder(), cj.Rings(8), known, [2], 4, (2, 3))
    for field in (3.5, 4, 6):
        yield from paramagnet("square", field, 8, 12, [(2, 1), (2, 2)], (2, 3))
    yield from bosons(0.5, 0.6767, (2, 3))
    for between in (0.2, 0.4):
        yield from plaquettes(between, (2, 3))


def held_out() -> Iterator[Case]:
    yield from ordered_ising("honeycomb", 1.5, 18, [(1, 1)], (2, 3))
    yield from ordered_ising("triangular", 3.5, 16, [(2, 1)], [2])
    for mass_squared, keep in (-2.5, 2), (-3, 4), (-6, 2):
        yield from scalar_field(mass_squared, keep, (2, 3))
    for field in (0.6, 0.85, 1.3):
        model, rings = MODELS.potts(field), cj.Rings(9)
        yield from by_sums(f"Potts {field}", model, cj.Expansion(10), rings, [2], 3, (2, 3))
    for delta in (-0.5, 0.4, 0.8, 2):
        yield from xxz_chain(delta, [3], (2, 3))
    yield from xxz_chain(0.6, [5], (2, 3))
    for anisotropy, field in ((0.7, 0.2), (0.25, 0.6), (0.7, 1), (0.25, 1), (0.8, 1.4), (0.2, 1.2)):
        yield from xy_chain(anisotropy, field, [3], (2, 3, 4))
    known = {"energy": -4 / 3 - 2 * 3**0.5 / np.pi, "gap": 0}
    yield from cases("Potts", MODELS.potts(1.0), cj.Rings(9), known, [2], 3, (2, 3))
    aklt, known = MODELS.bilinear_biquadratic(1 / 3), {"energy": -2 / 3, "gap": 0.7002}
    yield from cases("AKLT", aklt, cj.Rings(8), known, [2], 4, (2, 3))
    yield from cases(
        "Majumdar-Ghosh", MODELS.j1j2(0.5), cj.Rings(12), {"energy": -3 / 8}, [3], 2, (2, 3)
    )
    half = cj.kept.InSectors({"N": [1, 1]})
    for u, energy in ((4, -0.57372937), (8, -0.32753054)):
        known, model = {"energy": energy, "gap": 0}, MODELS.hubbard(u)
        yield from cases(f"Hubbard {u}", model, cj.Rings(14), known, [1], 2, (2, 4), states=half)
    for field in (3.2, 5):
        yield from paramagnet("honeycomb", field, 10, 12, [(1, 1)], (2, 3))
    for field in (4, 6):
        yield from paramagnet("kagome", field, 8, 12, [(1, 1)], (2, 3))
    yield from paramagnet("cubic", 8, 6, 12, [(2, 1, 1)], (2, 3))
    yield from bosons(0.603, 0.484, (2, 3))
    yield from bosons(0.63, 0.414, (2, 3))
    square = cj.lattices.square()
    for delta, energy in ((1, -0.669442), (0, -0.548824)):
        known, model = {"energy": energy, "gap": 0}, MODELS.xxz(delta, lattice=square)
        yield from cases(f"square XXZ {delta}", model, cj.Expansion(16), known, [(3, 3)], 2, [2])
        yield from cases(f"square XXZ {delta}", model, cj.Expansion(16), known, [(3, 1)], 2, (2, 3))
