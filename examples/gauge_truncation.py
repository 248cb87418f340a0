"""The energy and the gap of two gauge theories, against the kept states and the range."""

import matplotlib.pyplot as plt

import corejax as cj

# Each entry: the model, the known energy, and the ranges to try for each number of kept states.
# With three states, the U(1) chain has converged at range 3.
theories = {
    "U(1) plaquette chain": (cj.models.u1_gauge(1), -0.4596825, {2: [2, 3, 4], 3: [2, 3]}),
    "Schwinger model": (cj.models.schwinger(1), -0.447429, {2: [2, 3, 4]}),
}
figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
for (name, (h, known, trials)), (top, bottom) in zip(theories.items(), axes.T, strict=True):
    for keep, ranges in trials.items():
        schemes = [cj.Scheme(3, 2, 3, first=[cj.Scheme(1, keep, reach)]) for reach in ranges]
        flows = cj.converge(h, schemes).flows
        top.semilogy(ranges, [abs(f.energy - known) for f in flows], "o-", label=f"keep {keep}")
        bottom.plot(ranges, [f.gap for f in flows], "o-")
        print(name, keep, *(f"{f.energy:.7f} {f.gap:.3f}" for f in flows), sep=" | ")
    top.set(title=name, ylabel="error of the energy")
    bottom.set(xlabel="range of the first step", ylabel="gap", xticks=[2, 3, 4])
    top.legend()
figure.savefig("gauge_truncation.png", dpi=120)
