"""Keep the colour singlets of each site, and let CORE derive how they move and interact."""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

S = cj.sites.Spin(1 / 2).S


def effective(h, states, operators, block=1, range=2, time=None):
    kept = cj.kept.Given(np.eye(len(h.terms[0]))[:, states])
    step = cj.renormalize(h, cj.Scheme(block, 2, range, states=kept, time=time))
    return {name: float(x) for name, x in step.hamiltonian.couplings(operators).items()}


def shown(title, couplings):
    print(title)
    for name, value in couplings.items():
        print(f"  {round(value, 9) + 0:+.9f}  {name}")
    return couplings


# On the chain, a site's singlets are the vacuum and a baryon; on odd sites, an antibaryon.
b = cj.sites.Boson(2)
HADRONS = {
    "n": b.n(0),
    "n n'": b.n(0) * b.n(1),
    "b b' + h.c.": b.a(0) * b.a(1) + b.adag(0) * b.adag(1),
}


def baryons(x, colours, time=None):
    return effective(cj.models.qcd(x, 0, colours), [0, 1], HADRONS, time=time)


x = 0.05
truncated = shown("SU(2), plain truncation", baryons(x, 2, time=0))
chain = {n: shown(f"SU({n}), range 2", baryons(x, n)) for n in (2, 3)}

# In a plane, range 2 sees two sites and one link. Its flux is the colour of one site, and as both
# make a singlet, E² = -T·T'. The two colours of a quark are the two spins of an `Electron`.
q, square = cj.sites.Electron(), cj.lattices.square()
hop = sum(q.cdag_up(*i) * q.c_up(*j) + q.cdag_down(*i) * q.c_down(*j) for i, j in square.bonds)
electric = -sum(q.S(*i) @ q.S(*j) for i, j in square.bonds)
h = cj.Hamiltonian.on(square, x * (hop + hop.dagger()) + electric)
# A baryon is a spin that is down. The sign of Sx and Sy on one sublattice is a convention.
bonds = sum(S(*i) @ np.diag([-1, -1, 1]) @ S(*j) for i, j in square.bonds)
plane = shown("SU(2) on the square lattice", effective(h, [0, 3], {"S·S'": bonds}, block=(1, 1)))


def chiral(second):
    """U(1), with right and left movers as the two spins. Odd sites are turned by π about z."""
    hop = sum(
        size * (q.cdag_up(0) * q.c_up(n) + sign * q.cdag_down(0) * q.c_down(n))
        for n, size, sign in ((1, 1, 1), (2, second, -1))
    )
    # This is E² on the links of up to three sites that are neutral together.
    electric = -sum(n * (q.n(0) - 1) * (q.n(n) - 1) for n in (1, 2))
    h = cj.Hamiltonian.chain(1j * x * (hop - hop.dagger()) + electric)
    mesons = {"S·S'": S(0) @ S(1), "S·S''": S(0) @ S(2), "Sz Sz''": S(0)[2] * S(2)[2]}
    return effective(h, [1, 2], mesons, range=3)


nearest = shown("Nearest-neighbour derivative: all rotations of S are symmetries", chiral(0))
slac = shown("SLAC derivative: only those about z, the chiral ones", chiral(-1 / 2))

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
grid = np.geomspace(0.02, 1, 15)
found = {n: [baryons(x, n) for x in grid] for n in (2, 3)}
for colours, name, strong in (
    (2, "n n'", 16 / 3 * grid**2),
    (2, "b b' + h.c.", 8 / 3 * grid**2),
    (3, "n n'", 9 / 2 * grid**2),
    (3, "b b' + h.c.", 27 / 8 * grid**3),
):
    ax.loglog(grid, strong, color="0.6", linewidth=0.8)
    ax.loglog(grid, [-own[name] for own in found[colours]], "o", label=f"SU({colours}): {name}")
ax.set(xlabel="x", ylabel="−coupling", title="Range 2, and lines for strong coupling")
ax.legend()
figure.savefig("colour_singlets.png", dpi=120)
