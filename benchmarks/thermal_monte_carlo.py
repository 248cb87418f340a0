"""Write the references of `thermal_models.monte_carlo`, with ALPS's loop algorithm.

It needs the package pyalps, and takes about twenty minutes. Runs that are stored are not repeated.
"""

import contextlib
import json
import tempfile

import pyalps
import thermal_models as models

LATTICES = {
    "square": {"LATTICE": "square lattice", "L": 16},
    "honeycomb": {"LATTICE": "honeycomb lattice", "L": 12, "W": 12},
    "cubic": {"LATTICE": "simple cubic lattice", "L": 8},
    "dimers": {"LATTICE": "coupled ladders", "L": 16, "W": 16},
}
NAMES = {
    "Energy Density": "energy",
    "Specific Heat": "heat_capacity",
    "Susceptibility": "susceptibility",
}


def run(name, spin, sign, delta, ratio, temperature):
    settings = LATTICES[name] | {"MODEL": "spin", "ALGORITHM": "loop", "local_S": spin, "SEED": 1}
    settings |= {"T": temperature, "THERMALIZATION": 2000, "SWEEPS": 30000}
    # Bonds of type 1 are the rungs of the ladders.
    for kind, coupling in enumerate([sign * ratio, sign, sign * ratio]):
        settings |= {f"Jxy{kind}": coupling, f"Jz{kind}": delta * coupling}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        pyalps.runApplication("loop", pyalps.writeInputFiles("run", [settings]))
        wanted = [*NAMES, "Volume", "Number of Sites"]
        (every,) = pyalps.loadMeasurements(pyalps.getResultFiles(prefix="run"), wanted)
    found = {own.props["observable"]: own.y[0] for own in every}
    # ALPS divides by the volume.
    each = found["Volume"].mean / found["Number of Sites"].mean
    return {
        ours: [round(each * x, 6) for x in (found[its].mean, found[its].error)]
        for its, ours in NAMES.items()
    }


if __name__ == "__main__":
    stored = json.loads(models.MONTE_CARLO.read_text()) if models.MONTE_CARLO.exists() else {}
    for family, rng in (x for n in (0, 100, models.TESTED) for x in models.generators(n).values()):
        if family is models.monte_carlo and repr(key := models.quantum_magnet(rng)) not in stored:
            stored[repr(key)] = {f"{t:.4f}": run(*key, t) for t in models.magnet(*key)[2]}
            lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in stored.items())
            models.MONTE_CARLO.write_text("{\n" + ",\n".join(lines) + "\n}\n")
