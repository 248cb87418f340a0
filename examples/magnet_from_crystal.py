"""From a space group to the couplings of a dimer magnet, fitted to its bands and susceptibility.

The data are made up. For your own bands, pass a file with the columns h, k, l, meV and its error:
python magnet_from_crystal.py peaks.csv
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj
from corejax.materials import Crystal, Ion, Magnet, Measurement, fit

cell, sites = (5.2, 5.2, 9.0, 90, 90, 90), {"Cu": (0, 0, 0.17)}
crystal = Crystal.from_space_group("P4/mmm", cell, sites, {"Cu": Ion(1 / 2, "Cu2+")})
print(crystal.bonds(6))


def magnet(couplings):
    return Magnet(crystal, couplings, unit="meV", g=2.1)


path, series = [(0, 0, 1.5), (0.5, 0, 1.5), (0.5, 0.5, 1.5), (0, 0, 1.5)], cj.Series(4)
if files := [name for name in sys.argv[1:] if name.endswith(".csv")]:
    table = np.loadtxt(files[0], delimiter=",", encoding="utf-8-sig", ndmin=2)
    data = [Measurement("energy", table[:, 3], table[:, 4], unit="meV", hkl=table[:, :3])]
else:
    true, noise = magnet({"J1": 4.0, "J2": 0.6}), np.random.default_rng(0).normal
    hkl = np.linspace(path[:-1], path[1:], 6, endpoint=False, axis=1).reshape(-1, 3)
    peaks, kelvin = true.spectrum(cj.Series(6)).energies(hkl)[:, 0], np.geomspace(8, 200, 25)
    chi = true.thermal(kelvin, budget=3).susceptibility + 1e-4
    data = [
        Measurement("energy", noise(peaks, 0.04), 0.04, unit="meV", hkl=hkl),
        Measurement(
            "susceptibility",
            noise(chi, 3e-5),
            3e-5,
            unit="emu/mol",
            temperature=kelvin,
            background={"constant": 1},
        ),
    ]

result = fit(magnet, {"J1": 3.5, "J2": 0.3}, data, series)
print(result.summary)

top, bottom = plt.figure(figsize=(11, 8), layout="constrained").subfigures(2)
spectrum = magnet(result.couplings).spectrum(series)
energies = np.linspace(0.7 * data[0].values.min(), 1.2 * data[0].values.max(), 100)
cj.plot.bonds(crystal, 5.5, ax=top.add_subplot(131, projection="3d"))
cj.plot.intensities(spectrum, path, energies, 0.25, measured=data[0], ax=top.add_subplot(132))
cj.plot.powder(spectrum, np.linspace(0.1, 3, 30), energies, 0.25, ax=top.add_subplot(133))
cj.plot.fit(result, axes=bottom.subplots(2, len(data), sharex="col", height_ratios=(3, 1)))
plt.savefig("magnet_from_crystal.png", dpi=100)
