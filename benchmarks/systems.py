"""Planes, fermions and fields, against known values."""

import warnings

from common import fresh, report, timed

import corejax as cj

SQUARE, Scheme = cj.lattices.square(), cj.Scheme


def square_heisenberg() -> None:
    """The Heisenberg model with 3 x 3 blocks, in a new process"""
    seconds, gigabytes, (couplings, energy) = fresh("""
S, square = cj.sites.Spin().S, cj.lattices.square()
h = cj.Hamiltonian.on(square, sum(S(*a) @ S(*b) for a, b in square.bonds))
flow = cj.flow(h, cj.Scheme((3, 3), 2, 2), history=True)
result = flow.couplings["z(0,0) z(1,0)"], flow.energy
""")
    report("J' - 0.3881592", abs(4 * couplings[1] - 0.3881592), most=1e-7)
    report("energy + 0.6661544", abs(energy + 0.6661544), most=1e-7)
    report("the whole flow, s", seconds, most=120)
    report("peak memory, GB", gigabytes, most=4)


def square_ising() -> None:
    """The critical field of the transverse Ising model; the known one is 3.04438"""
    p, plaquettes = cj.sites.Pauli(), Scheme((2, 2), 2, 2)
    cross = cj.lattices.Tile([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)], [(2, 1), (-1, 2)])

    def family(field: float) -> cj.Hamiltonian:
        bonds = sum(p.X(*a) * p.X(*b) for a, b in SQUARE.bonds)
        return cj.Hamiltonian.on(SQUARE, -field * p.Z(0, 0) - bonds)

    for name, scheme in (
        ("2 x 2, range 2", plaquettes),
        ("crosses of 5, range 2", Scheme(cross, 2, 2)),
        ("2 x 2, range 3", Scheme((2, 2), 2, 3)),
        ("3 x 3, then 2 x 2, range 2", Scheme((2, 2), 2, 2, first=[Scheme((3, 3), 2, 2)])),
    ):
        with warnings.catch_warnings(action="ignore"):
            seconds, point = timed(cj.critical_point, family, (2.4, 4), scheme, tolerance=1e-2)
        print(
            f"  {name} | {point.value:.3f} +- {point.uncertainty:.3f} | "
            f"{point.value / 3.04438 - 1:+.1%} | {seconds:.0f} s | {point.message}",
            flush=True,
        )


def fields() -> None:
    """Errors of ground-state energies"""
    half_filled = Scheme(2, 1, 4, states=cj.kept.InSectors({"N": [2]}))
    for name, h, scheme, known, most in (
        ("Hubbard at range 4", cj.models.hubbard(4), half_filled, -0.57162084, 1e-8),
        ("phi^4", cj.models.phi4(1, 1), Scheme(1, 1, 3), 1.028057, 1e-5),
        ("Z2", cj.models.z2_gauge(), Scheme(3, 2, 3), -3.12432128, 1e-5),
        ("U(1)", cj.models.u1_gauge(), Scheme(1, 1, 4), -0.4596825, 1e-5),
    ):
        report(name, abs(cj.flow(h, scheme).energy - known), most=most)
    sums = [cj.flow(cj.models.schwinger(1), Scheme(1, 1, reach)).energy for reach in range(2, 6)]
    limit = cj.extrapolate(sums, power=None)
    report("Schwinger at range 5", abs(sums[-1] + 0.447429))
    report("  extrapolated", abs(limit.value + 0.447429), most=1e-5)
    report("  its estimate", limit.error)


def normal_modes() -> None:
    """The massless Dirac field at range 200, beside the boson; first calls, with compiling"""
    boson = cj.models.free_field(0.1)
    baseline, _ = timed(cj.bosons.renormalize, boson, 2, 200)
    report("a step of the boson, s", baseline)
    for derivative, blocks in (("staggered", (1, 2)), ("wilson", (1, 2)), ("slac", (2, 3))):
        field = cj.models.free_dirac(0, derivative)
        seconds, sums = timed(cj.cluster_sum, field, blocks[0], 200)
        report(f"{derivative}: sums, in boson steps", seconds / baseline)
        limit = cj.extrapolate(sums.partial_sums)
        report("  extrapolated, error", abs(limit.value - field.energy), most=1e-8)
        seconds, step = timed(cj.fermions.renormalize, field, blocks[1], 200)
        report("  a step, in boson steps", seconds / baseline)
        report("  its energy, error", abs(step.energy - field.energy))
