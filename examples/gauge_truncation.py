"""The energy and the gap of two gauge theories, against the kept states and the range."""

import matplotlib.pyplot as plt

import corejax as cj

# Each entry: the model, the known energy, and the (cells in a block, kept states) to try.
theories = {
    "U(1) plaquette chain": (cj.models.u1_gauge(1), -0.4596825, [(1, 2), (1, 3)]),
    "Schwinger model": (cj.models.schwinger(1), -0.447429, [(1, 2)]),
}
ranges = [2, 3, 4]
figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
for (name, (h, known, blocks)), (top, bottom) in zip(theories.items(), axes.T, strict=True):
    for block, keep in blocks:
        schemes = [cj.Scheme(3, 2, 3, first=[cj.Scheme(block, keep, reach)]) for reach in ranges]
        flows = cj.converge(h, schemes).flows
        top.semilogy(ranges, [abs(f.energy - known) for f in flows], "o-", label=f"keep {keep}")
        bottom.plot(ranges, [f.gap for f in flows], "o-")
        print(name, keep, *(f"{f.energy:.7f} {f.gap:.3f}" for f in flows), sep=" | ")
    top.set(title=name, ylabel="error of the energy")
    bottom.set(xlabel="range of the first step", ylabel="gap", xticks=ranges)
    top.legend()
figure.savefig("gauge_truncation.png", dpi=120)
