"""Print every figure of docs/performance.md. The exit code is 1 if a target is missed.

Run it on an idle machine: python benchmarks/run.py [SECTION ...]
It uses JAX's default device, so the same command measures a GPU.
"""

import argparse
import os
import platform
import sys

import common  # isort: skip
import clusters
import connected
import effective
import error_bars
import expansions
import first_calls
import gauge
import jax
import materials
import overlap
import scans
import solving
import systems
import temperature

SECTIONS = {
    section.__name__: section
    for section in (
        *(first_calls.first_answer, first_calls.plaquettes),
        *(scans.speed, scans.growth),
        *(
            clusters.ground_states,
            clusters.torus,
            clusters.large,
            clusters.accuracy,
            clusters.limits,
        ),
        *(expansions.box_limits, expansions.box_orders),
        *(expansions.box_transitions, expansions.box_bars),
        *(expansions.box_speed, solving.solve_known, solving.survey, solving.survey_lattices),
        *(connected.series_coefficients, connected.series_transitions, connected.series_bars),
        connected.unit_bars,
        *(connected.connected_limits, connected.series_speed),
        *(temperature.thermal_known, temperature.thermal_bars, temperature.thermal_correlations),
        *(temperature.thermal_steps, temperature.thermal_speed, temperature.thermal_large),
        *(materials.ba3mn2o8, materials.ba3mn2o8_further, materials.mgcr2o4, materials.fit_errors),
        *(overlap.rules, overlap.thresholds, error_bars.error_bars),
        *(systems.square_heisenberg, systems.square_ising, systems.fields),
        *(systems.normal_modes, gauge.quarks, gauge.pure_gauge),
        *(
            effective.effective_models,
            effective.dimer_bosons,
            effective.step_bars,
            effective.step_constants,
        ),
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all of: {', '.join(SECTIONS)}")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    # Some figures come from new processes, which need room on the same GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{devices}; {os.cpu_count()} cores, {versions}")
    for name in names:
        print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name]()
    return int(bool(common.MISSED))


if __name__ == "__main__":
    sys.exit(main())
