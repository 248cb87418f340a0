"""Test the survey's answers by other methods, on the Hamiltonians that it builds.

python benchmarks/survey/check.py [modes] [bethe] [literature] [rings] [dmrg] [built] [competing]
    [lattices] [series]
"""

import sys
from itertools import product

import bethe
import competing
import free
import interacting
import numpy as np
import tori
from answers import judge
from bands import FermionModel, momenta
from catalogue import chains, lattices
from graphs import CUBIC, FCC, SQUARE, TRIANGULAR
from magnets import paramagnet
from records import cases
from scipy.sparse.linalg import eigsh
from spins import SpinModel
from stored import LATTICES
from variational import ground_state, levels
from vumps import Bond, pair_density

import corejax as cj


def ring(h: cj.Hamiltonian, cells: int, count: int) -> np.ndarray:
    matrix = h.sparse(cells, periodic=True)
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    # The shift keeps a level at zero from being lost.
    matrix.setdiag(matrix.diagonal() - 100)
    return np.sort(eigsh(matrix, count, which="SA", tol=1e-9, v0=start)[0]) + 100


def check_modes() -> None:
    """A ring's lowest level is a filled sea of its modes, or that with one mode changed."""
    worst = 0.0
    for chain, model in free.models():
        potentials = getattr(model, "potentials", [0])
        cells, candidates = 10 // len(potentials), []
        for twist in (0, 0.5):
            modes = np.abs(model.levels(2 * np.pi * (np.arange(cells) + twist) / cells))
            sea = (cells * sum(potentials) - modes.sum()) / 2
            candidates += [sea, sea + modes.min()]
        worst = max(worst, np.abs(ring(chain.build(), cells, 1) - candidates).min())
    print(f"free fermions against rings of 10 sites: {worst:.0e} at worst")


def check_bethe() -> None:
    """A matrix product state lies just above the exact energy. Doped Hubbard chains stall it."""
    for chain in bethe.chains():
        h = chain.build()
        pair, four = h.sparse(2).toarray(), h.sparse(4).toarray()
        one = np.eye(len(pair))
        matrix = four - (np.kron(pair, one) + np.kron(one, pair)) / 2
        state = ground_state(matrix, Bond.of(matrix), 16, 20)
        excess = np.vdot(matrix, pair_density(state)).real / 2 - chain.energy
        print(f"{chain.name:20} {excess:8.1e}", flush=True)


def check_literature() -> None:
    xy = interacting.exchange(np.diag([2.6, 1.4, 0])) + interacting.field([0, 0, 1])
    known = {
        "Haldane": (interacting.spin_one(1, 0), -1.401484039, 0.41048),
        "ladder": (interacting.ladder(1), -0.578043, 0.5025),
        "XXZ kink": (interacting.Model("spin-1/2", interacting.xxz(1, 2)), *bethe.xxz(2)[:3:2]),
        "XY kink": (interacting.Model("spin-1/2", xy), *free.Spins(0.5, 0.65, 0.35).answer()[:3:2]),
    }
    for name, (model, energy, gap) in known.items():
        a = judge(model, *levels(model, 24), None)
        print(f"{name:9} {a.phase:10} energy off by {a.energy - energy:8.1e}", end=" ")
        print(f"({a.energy_error:.0e}), gap by {a.gap - gap:8.1e} ({a.gap_error:.0e})")


def check_rings() -> None:
    """Close where correlations are short. A false vacuum may lie below the gap on a small ring."""
    for chain in chains():
        if chain.source.startswith("VUMPS"):
            h = chain.build()
            d = len(h.terms[0])
            cells = {2: 12, 3: 8, 4: 6}[d]
            low = ring(h, cells, 3)
            excess = low[0] / (cells * (2 if d == 4 else 1)) - chain.energy
            print(f"{chain.name:20} {chain.phase:10} energy off by {excess:8.1e},", end=" ")
            print(f"gap {chain.gap:.4f}, ring {low[1] - low[0]:.4f} {low[2] - low[0]:.4f}")


def check_dmrg() -> None:
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.models.lattice import Chain
    from tenpy.models.model import CouplingModel, MPOModel
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinSite

    answers = {chain.name: chain for chain in chains()}
    names = ["random_bond/11", "random_second/7", "annni/1", "random_spin_one/4", "ladder_xxz/0"]
    for name, _, model in interacting.models():
        if name not in names:
            continue
        site = SpinSite(model.spin, conserve=None)
        lattice = Chain(2, site, bc="periodic", bc_MPS="infinite")
        couplings = CouplingModel(lattice)
        for coupling, factors in model.terms:
            for shift in range(0, 2, model.cell):
                term = [("S" + "xyz"[axis], (i + shift, 0)) for axis, i in factors]
                couplings.add_local_term(coupling, term)
        mpo = MPOModel(lattice, couplings.calc_H_MPO())
        start = np.random.default_rng(0).normal(size=(2, site.dim, 2)) @ [1, 1j]
        start /= np.linalg.norm(start, axis=1, keepdims=True)
        psi = MPS.from_product_state(
            lattice.mps_sites(), list(start), "infinite", complex, unit_cell_width=2
        )
        options = {"trunc_params": {"chi_max": 32, "svd_min": 1e-7}, "mixer": True}
        TwoSiteDMRGEngine(psi, mpo, options | {"max_sweeps": 80, "max_trunc_err": 1}).run()
        excess = mpo.H_MPO.expectation_value(psi).real - answers[name].energy
        print(f"{name:20} iDMRG off by {excess:8.1e} ({answers[name].energy_error:.0e})")


def _turned(model: SpinModel) -> SpinModel:
    """With its axes multiplied out."""
    terms = []
    for coupling, factors in model.terms:
        old, points = zip(*factors, strict=True)
        for new in product(range(3), repeat=len(old)):
            if share := model.axes[old, new].prod():
                terms.append((coupling * share, tuple(zip(new, points, strict=True))))
    return SpinModel(terms, model.lattice)


def _small_torus(model: SpinModel | FermionModel) -> tuple[int, ...]:
    sites = model.sites
    if model.lattice is None:
        return (8 // sites,)
    if len(model.lattice.vectors) == 3:
        return (3, 2, 2) if sites == 1 else (2, 2, 1)
    return {1: (3, 4), 2: (3, 2)}.get(sites, (2, 2))


def check_built() -> None:
    """The library's matrix on a small torus is that of the model that was answered.

    Free fermions are compared by their ground state, which has the torus's momenta.
    """
    worst = 0.0
    for _, _, (model, _, _) in cases(competing.FAMILIES | LATTICES):
        cells = _small_torus(model)
        size, shape = np.prod(cells) * model.sites, cells if model.lattice else cells[0]
        built = model.build().sparse(shape, periodic=True)
        if isinstance(model, FermionModel):
            off = abs(tori.lowest(built)[0] / size - model.energy(momenta(cells)))
        else:
            # The library's first site is the highest bit.
            order = np.arange(2**size).reshape((2,) * size).T.ravel()
            off = abs(built[order][:, order] - tori.matrix(_turned(model), np.diag(cells))).max()
        worst = max(worst, off)
    print(f"built Hamiltonians against the answered ones: {worst:.0e} at worst")


def check_lattices() -> None:
    """Closed forms and enumerations against small tori, which may hold a false vacuum."""
    answers = {problem.name: problem for problem in lattices()}
    fitting = {
        SQUARE: [(4, 0), (0, 4)],
        TRIANGULAR: [(2, 2), (-2, 4)],
        FCC: [(2, 0, 0), (0, 2, 0), (0, 0, 4)],
    }
    for name, _, (model, _, _) in cases(LATTICES):
        a = answers[name]
        if a.source.startswith(("product", "enumeration")) and a.gap:
            periods = fitting.get(model.lattice, np.diag(_small_torus(model)))
            energy, excited = tori.lowest(tori.matrix(model, periods), a.gap / 10)
            excess = energy / tori.Torus(periods, model.sites).size - a.energy
            print(f"{name:16} energy off by {excess:8.1e},", end=" ")
            print(f"gap {a.gap:.6f} ({a.gap_error:.0e}), torus {excited - energy:.6f}")


def check_series() -> None:
    """The tori's gaps of the square and the cubic Ising paramagnet, against their series in J/h."""
    series = {
        SQUARE: [2, -4, -2, -3, -4.5, -11, -20.5078125, -57.69921875],
        CUBIC: [2, -6, -6, -15, -46.5, -172.5, -631.6171875],
    }
    answers = {problem.name: problem for problem in lattices()}
    for name, _, (model, _, _) in cases({paramagnet: LATTICES[paramagnet]}):
        if model.lattice in series:
            a, h = answers[name], abs(model.terms[-1][0])
            gap = h * np.polynomial.polynomial.polyval(1 / h, series[model.lattice])
            print(f"{name:16} gap off by {a.gap - gap:8.1e} ({a.gap_error:.0e})")


def check_competing() -> None:
    """Classical chains against rings of 11 to 16 sites, and pinned order against one of 16.

    A ring holds kinks of the spin flip only in pairs, and in a small field it has a false vacuum.
    Tunnelling lowers its energy by about the transverse field to the power of its length.
    """
    answers = {chain.name: chain for chain in chains()}
    for name, _, (model, _, _) in cases(competing.FAMILIES):
        a = answers[name]
        if a.source.startswith("rings"):
            continue
        if a.phase == "ordered":
            spectra = [tori.matrix(model, n).diagonal() - n * a.energy for n in range(11, 17)]
            levels = np.concatenate(spectra)
            excess, gap = levels.min(), levels[levels > 1e-7].min()
            print(f"{name:15} energy off by {excess:8.1e}, gap {a.gap:.6f}, rings {gap:.6f}")
        else:
            excess = tori.lowest(tori.matrix(model, 16 // model.sites))[0] / 16 - a.energy
            print(f"{name:15} energy off by {excess:8.1e} ({a.energy_error:.0e})")


CHECKS = {
    "modes": check_modes,
    "bethe": check_bethe,
    "literature": check_literature,
    "rings": check_rings,
    "dmrg": check_dmrg,
    "built": check_built,
    "competing": check_competing,
    "lattices": check_lattices,
    "series": check_series,
}

if __name__ == "__main__":
    for section in sys.argv[1:] or CHECKS:
        CHECKS[section]()
