"""Mesons and baryons of SU(2) and SU(3) on a chain, against the quark mass; and their bands."""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj

X, MASSES = 0.7, np.array([0.5, 1, 1.5, 2])
k = np.linspace(-np.pi / 2, np.pi / 2, 61)
figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharex="col", layout="constrained")
results = {}
for colours, (masses, bands, condensate) in zip((2, 3), axes, strict=True):
    for name, baryons, centre in (("meson", 0, np.pi), ("baryon", 1, 0)):
        scheme = cj.Rings(8, excitation={"baryons": baryons})
        r = cj.scan(lambda mass, n=colours: cj.models.qcd(X, mass, n), MASSES, scheme)
        cj.plot.scan(r, "gap", ax=masses, label=name)
        # The band at the second mass. A meson at rest has k = π, as odd sites are conjugated.
        band, error = (own.dispersion(centre + k)[1, :, 0] for own in (r, r.errors))
        bands.plot(k, band)
        bands.fill_between(k, band - error, band + error, alpha=0.25)
        print(f"SU({colours}) {name}:", np.round(r.gap, 4), "+-", np.round(r.gap_error, 4))
        results[colours, name] = r
    cj.plot.scan(r, "condensate", ax=condensate)
    masses.set(xlabel="quark mass", ylabel="mass", title=f"SU({colours}), x = {X}")
    masses.legend()
    bands.set(xlabel="momentum", ylabel="ω", title=f"quark mass {MASSES[1]}")
    condensate.set(xlabel="quark mass")
figure.savefig("qcd_masses.png", dpi=120)
