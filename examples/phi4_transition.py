"""The φ⁴ chain mapped to two states a site, by CORE and by plain truncation, and then flowed."""

import matplotlib.pyplot as plt
import numpy as np

import corejax as cj


def family(mass_squared):
    return cj.models.phi4(mass_squared, 1, states=14)


grid = np.linspace(-6, -3.5, 11)
figure, (field, gap) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
critical = {}
for label, time in (("CORE", None), ("plain truncation", 0)):
    step = cj.Scheme(block=1, keep=2, range=2, time=time)
    scheme = cj.Scheme(3, 2, 3, first=[step])
    result = cj.scan(family, grid, scheme)
    critical[label] = cj.critical_point(family, (-6, -3.5), scheme, tolerance=1e-3).value
    print(f"{label}: the symmetry breaks at m² = {critical[label]:.3f}")
    cj.plot.scan(result, "field", ax=field, label=label)
    cj.plot.scan(result, "gap", ax=gap)
field.legend()
figure.savefig("phi4_transition.png", dpi=120)
