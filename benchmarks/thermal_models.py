"""Seeded models whose thermodynamics are known, for the bars of `thermal`.

The seeds from 0 and from 100 set the constants of the bars.
Those from `TESTED` are only reported on.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import common  # noqa: F401
import numpy as np

import corejax as cj
import thermal_reference as exact
from reference import random_hermitian
from test_thermal import fermions
from test_thermal import xy_chain as xy

TESTED = 200
L, MONTE_CARLO = cj.lattices, Path(__file__).parent / "survey" / "thermal_monte_carlo.json"
SHARES = np.geomspace(4, 0.125, 11)
"""The temperatures, in a unit of each model's own."""
COLD = np.geomspace(1, 0.005, 11)
_ROUND_OFF = 3e-8
"""Of the references' finite differences."""


class Case(NamedTuple):
    h: cj.Hamiltonian | cj.Renormalization
    """With the observable "O", unless the reference has none."""
    temperatures: np.ndarray
    reference: Callable[[float], tuple[np.ndarray, np.ndarray]]
    """The `NAMES` at a temperature, and their errors."""


def _of_two(fine, coarse, has_field=True, margin=1):
    def reference(t):
        best, other = (exact.thermodynamics(x, t, has_field) for x in (fine, coarse))
        return best, margin * np.abs(best - other) + _ROUND_OFF * max(1, 1 / t**2)

    return reference


def xy_chain(rng):
    x, y, field = 1, rng.uniform(-1, 1), rng.uniform(0, 2.5)
    h = xy(x, y, field)
    return Case(h, SHARES, _of_two(*(exact.xy_chain(x, y, field, n) for n in (2000, 1500))))


def _fermions(rng, lattice, alike):
    count = len(lattice.bonds)
    hoppings = -np.ones(count) if alike else rng.choice([-1, rng.uniform(-1, 1)], count)
    hoppings[0] = -1
    onsite = rng.uniform(-2.5, 2.5) + rng.uniform(-1, 1, len(lattice.sites)) * (
        len(lattice.sites) == 2
    )
    h, reference = _hopping(lattice, hoppings, onsite)
    return Case(h, SHARES * np.sqrt(count / len(lattice.sites) / 2), reference)


def _hopping(lattice, hoppings, onsite):
    f, pairs = cj.sites.Fermion(), zip(lattice.bonds, hoppings, strict=True)
    hop = sum(t * f.cdag(*a) * f.c(*b) for (a, b), t in pairs)
    levels = sum(e * f.n(*a) for a, e in zip(lattice.sites, onsite, strict=True))
    number = sum(f.n(*a) for a in lattice.sites)
    h = cj.Hamiltonian.on(lattice, hop + hop.dagger() + levels, observables={"O": number})
    dimensions = len(lattice.vectors)
    both = (
        exact.free_fermions(lattice.bonds, hoppings, onsite, dimensions, n // (dimensions - 1) ** 2)
        for n in (200, 160)
    )
    return h, _of_two(*both)


def fermion_plane(rng):
    return _fermions(rng, rng.choice([L.square, L.triangular, L.honeycomb])(), rng.random() < 0.4)


def fermion_corners(rng):
    return _fermions(rng, rng.choice([L.kagome, L.kagome, L.pyrochlore])(), True)


def fermion_crystal(rng):
    return _fermions(rng, rng.choice([L.cubic, L.bcc, L.fcc])(), True)


def band_edge(rng):
    """Fermions with μ just inside their band or outside it, and down to far colder temperatures."""
    lattice = rng.choice([L.square, L.triangular, L.honeycomb, L.cubic])()
    dimensions, hoppings = len(lattice.vectors), len(lattice.bonds) * [-1]
    bottom = -2 * len(lattice.bonds) / len(lattice.sites)
    onsite = len(lattice.sites) * [rng.choice([-0.3, 0.3, 3]) * rng.random() - bottom]
    both = (
        exact.free_fermions(lattice.bonds, hoppings, onsite, dimensions, n // (dimensions - 1) ** 3)
        for n in (640, 480)
    )
    return Case(fermions(lattice, -onsite[0]), COLD, _of_two(*both))


def cold_chain(rng):
    """Close to the field that polarizes it, or gapped."""
    y, field = rng.choice([1, rng.uniform(0, 1)]), rng.choice([-0.1, 0.1, 2]) * rng.random()
    both = (exact.xy_chain(1, y, 1 + y + field, n) for n in (8000, 6000))
    return Case(xy(1, y, 1 + y + field), COLD, _of_two(*both))


def ising_plane(rng):
    """Ordered or frustrated. Most have a transition among the temperatures."""
    p, kind = cj.sites.Pauli(), rng.integers(4)
    if kind == 3:
        lattice, coupling = L.kagome(), rng.choice([-1, 1]) * rng.uniform(0.5, 1.5)
        couplings, known, given = 6 * [coupling], exact.kagome_ising, coupling
    else:
        lattice, known = L.triangular(), exact.triangular_ising
        given = couplings = [rng.choice([-1, 1]), *rng.choice([-1, 1], 2) * rng.uniform(0.3, 1)]
        couplings[2] *= kind > 0
    pairs = zip(lattice.bonds, couplings, strict=True)
    h = cj.Hamiltonian.on(lattice, sum(-j * p.Z(*a) * p.Z(*b) for (a, b), j in pairs if j))
    return Case(h, 3 * SHARES, _of_two(known(given, 256), known(given, 200), False))


def classical_plane(rng):
    """Spin 1/2 in a field, or Blume and Capel's spin 1."""
    spin = rng.choice([0.5, 0.5, 1])
    s, m = cj.sites.Spin(spin), np.arange(spin, -spin - 1, -1)
    x, y = rng.choice([-1, 1], 2) * [1, rng.choice([1, rng.uniform(0.3, 1)])]
    field, anisotropy, here = rng.uniform(0, 1.5) * spin, rng.uniform(-1, 2), s.Sz(0, 0)
    terms = here * (x * s.Sz(1, 0) + y * s.Sz(0, 1) - field + anisotropy * here)
    h = cj.Hamiltonian.on(L.square(), terms, observables={"O": here})
    tables = x * np.outer(m, m), y * np.outer(m, m), anisotropy * m**2 - field * m, m
    both = (exact.classical_square(*tables, n) for n in ((14, 12) if spin < 1 else (8, 6)))
    return Case(h, 2 * spin**1.5 * SHARES, _of_two(*both, margin=2))


def _chain(bond, observable, slices, unit):
    def reference(t):
        value, error = exact.without_slices(bond, observable, t, slices)
        return value, error + 10 * _ROUND_OFF

    h = cj.Hamiltonian.chain([None, bond], observables={"O": [observable]})
    # Any colder, and so few slices would no longer show their own error.
    return Case(h, unit * SHARES[:-2], reference)


def random_chain(rng):
    """No symmetry at all."""
    bond, observable = (random_hermitian(rng, n).real for n in (4, 2))
    return _chain(bond / np.ptp(np.linalg.eigvalsh(bond)), observable, [4, 5, 6, 7], 0.6)


def spin_chain(rng):
    """XXZ in a field, of spin 1/2 or 1, with O across the field or along it."""
    spin = rng.choice([0.5, 1])
    s, (delta, field) = cj.sites.Spin(spin), rng.uniform([-1.5, 0], [2, 1.5])
    terms = s.S(0) @ s.S(1) + (delta - 1) * s.Sz(0) * s.Sz(1)
    bond = np.array(cj.Hamiltonian.chain(terms).terms[1]).real
    z, x = (np.array(cj.Hamiltonian.chain(o(0)).terms[0]).real for o in (s.Sz, s.Sx))
    bond -= field * (np.kron(z, np.eye(len(z))) + np.kron(np.eye(len(z)), z)) / 2
    slices = [4, 5, 6, 7] if spin < 1 else [2, 3, 4]
    return _chain(bond, (z, x)[rng.integers(2)], slices, 2 * spin**1.5)


def quantum_magnet(rng):
    """What ALPS's loop algorithm was run on: see `thermal_monte_carlo.py`."""
    name = rng.choice(["square", "square", "honeycomb", "cubic", "dimers"])
    spin = 1.0 if name == "square" and rng.random() < 0.3 else 0.5
    delta = round(rng.choice([1, rng.uniform(-1, 2)]), 2)
    sign, ratio = (
        rng.choice([1, 1, -1]),
        round(rng.uniform(0.15, 0.8), 2) if name == "dimers" else 1,
    )
    return str(name), spin, float(sign), float(delta), ratio


def magnet(name, spin, sign, delta, ratio):
    """The lattice, the coupling of each of its bonds, and the temperatures."""
    lattice = cj.models.columnar_dimers(1).lattice if name == "dimers" else getattr(L, name)()
    couplings = [sign * (1 if i == 0 else ratio) for i in range(len(lattice.bonds))]
    unit = spin * (spin + 1) * np.sqrt(np.square(couplings).sum() / len(lattice.sites))
    return lattice, couplings, unit * SHARES[3:9]


def monte_carlo(rng):
    key = quantum_magnet(rng)
    (lattice, couplings, temperatures), s = magnet(*key), cj.sites.Spin(key[1])
    terms = sum(
        j * (s.S(*a) @ s.S(*b) + (key[3] - 1) * s.Sz(*a) * s.Sz(*b))
        for (a, b), j in zip(lattice.bonds, couplings, strict=True)
    )
    h = cj.Hamiltonian.on(lattice, terms, observables={"O": sum(s.Sz(*a) for a in lattice.sites)})

    def reference(t):
        stored = json.loads(MONTE_CARLO.read_text())[repr(key)][f"{t:.4f}"]
        values, errors = np.transpose([stored.get(name, (np.nan, 0)) for name in exact.NAMES])
        # Its errors are one standard deviation.
        return values, 3 * errors

    return Case(h, temperatures, reference)


def xy_step(rng):
    """Blocks of three spins keep two states."""
    h, _, reference = xy_chain(rng)
    return Case(cj.renormalize(h, cj.Scheme(3, 2, rng.integers(2, 5).item())), COLD, reference)


def _band_step(rng, lattice):
    """The bonds within a cell are strong. A cell is empty, or its lowest orbital is filled.

    That orbital lies 1 below the sites for each other site. Their energy brings it near zero, so
    that its band is partly filled. The range is 2 to 4, or to 3 in space, which has more clusters.
    """
    weak, count = rng.uniform(0.03, 0.25), len(lattice.sites)
    hoppings = [-1 if a[:-1] == b[:-1] else -weak for a, b in lattice.bonds]
    h, reference = _hopping(lattice, hoppings, count * [count - 1 + weak * rng.uniform(-2, 2)])
    dimensions = len(lattice.vectors)
    scheme = cj.Scheme(dimensions * (1,), 2, rng.integers(2, 7 - dimensions).item())
    return Case(cj.renormalize(h, scheme), 4 * weak * np.geomspace(1, 0.03, 11), reference)


def honeycomb_step(rng):
    return _band_step(rng, L.honeycomb())


def kagome_step(rng):
    return _band_step(rng, L.kagome())


def pyrochlore_step(rng):
    return _band_step(rng, L.pyrochlore())


STEPS = {xy_step: 16, honeycomb_step: 8, kagome_step: 8, pyrochlore_step: 4}
FAMILIES = {
    **{xy_chain: 6, random_chain: 6, spin_chain: 6},
    **{fermion_plane: 10, fermion_corners: 4, fermion_crystal: 4},
    **{ising_plane: 12, classical_plane: 10, monte_carlo: 14},
    **{band_edge: 8, cold_chain: 8},
}
"""With the number of seeds of each."""


def generators(first, families=FAMILIES):
    """By name, each family with its generator, from that seed on."""
    return {
        f"{family.__name__}/{seed}": (family, np.random.default_rng([number, seed]))
        for number, (family, count) in enumerate(families.items())
        for seed in range(first, first + count)
    }
