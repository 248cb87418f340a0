"""Write answers.json, the numerical answers of the survey.

    python benchmarks/survey/answers.py                     # What is missing.
    python benchmarks/survey/answers.py --size 36 annni/3   # These again, at that bond dimension.

The results at each bond dimension are stored too, and every run judges all of them anew.
"""

import argparse
import json
from pathlib import Path

from interacting import Model, models
from records import Answer
from variational import Level, levels, longer_periods

FILE = Path(__file__).with_name("answers.json")


def _gap(level: Level, phase: str) -> float:
    if level.kink is None or phase == "disordered":
        return level.local
    return min(level.local, level.kink * (2 if phase == "dimerized" else 1))


def _phase(coarse: Level, fine: Level) -> str:
    """Order that is due to the truncation alone fades as the bond dimension grows."""
    if fine.bond_order < 0.01:
        return "disordered"
    if (
        coarse.kink is None
        or fine.kink is None
        or abs(fine.bond_order / coarse.bond_order - 1) > 0.1
    ):
        return "unknown"
    if fine.site_order < 0.01:
        return "dimerized"
    return "ordered" if fine.site_order > 0.9 * coarse.site_order else "unknown"


def judge(model: Model, coarse: Level, fine: Level, other_periods: float | None) -> Answer:
    source = f"VUMPS, bond dimensions {coarse.size} and {fine.size}"
    drop = abs(coarse.energy - fine.energy)
    # Both energies are upper bounds. The iteration can stall close to criticality.
    best = min(coarse, fine, key=lambda level: level.energy)
    energy, error = best.energy, drop + best.residual**1.5 + 1e-9
    if model.gapless:
        # At central charge 1 the error goes as D^-2.7, so a fifth of the last drop is left.
        return Answer(energy - drop / 5, error, 0.0, 0.0, "gapless", source + "; known phase")
    phase = _phase(coarse, fine)
    gap = _gap(fine, phase)
    # A weakly bound state converges so slowly that more than the last change may be left.
    gap_error = 3 * abs(gap - _gap(coarse, phase)) + 1e-5
    missed = 0 if other_periods is None else max(0, energy - other_periods - error)
    if phase != "unknown" and gap > gap_error and fine.residual < 1e-3 and not missed:
        return Answer(energy, error, gap, gap_error, phase, source)
    # Gapless, close to it, or of a longer period: the gap is only bounded. A level below zero
    # means that the true ground state holds a dilute gas of such particles.
    masses = [x for level in (coarse, fine) for x in (level.local, level.kink) if x is not None]
    bound = 2 * max(0.01, *map(abs, masses)) + 10 * missed**0.5
    error = 2 * error + 3 * missed + 0.1 * max(0, -min(masses))
    return Answer(energy - missed, error, bound / 2, bound / 2, "unknown", source)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("again", nargs="*", help="names to compute even if they are stored")
    parser.add_argument("--size", type=int, help="the bond dimension (default: as stored, or 24)")
    parser.add_argument("--all", action="store_true", help="compute every model again")
    options = parser.parse_args()
    stored = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name, _, model in models():
        entry = stored.get(name, {})
        if not entry or options.all or name in options.again:
            size = options.size or entry.get("size", 24)
            found = [level._asdict() for level in levels(model, size)]
            entry = {"size": size, "levels": found, "longer_periods": longer_periods(model)}
            print(name, *found, sep="\n  ", flush=True)
        answer = judge(model, *(Level(**x) for x in entry["levels"]), entry["longer_periods"])
        stored[name] = entry | answer._asdict()
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in stored.items())
        FILE.with_suffix(".part").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        FILE.with_suffix(".part").replace(FILE)


if __name__ == "__main__":
    main()
