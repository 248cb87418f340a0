"""Write stored.json, the answers of the competing chains, the planes and the 3D lattices.

python benchmarks/survey/stored.py              # What is missing.
python benchmarks/survey/stored.py 'rydberg/*'  # These again.
"""

import argparse
import json
from fnmatch import fnmatch
from pathlib import Path

import bands
import classical
import competing
import magnets
from records import Families, Problem, cases

FILE = Path(__file__).with_name("stored.json")
LATTICES: Families = bands.FAMILIES | classical.FAMILIES | magnets.FAMILIES


def problems(families: Families) -> list[Problem]:
    """The members of the families that have an answer."""
    answers, found = json.loads(FILE.read_text()), []
    for name, tuning, (model, _, frustrated) in cases(families):
        if name in answers:
            kind = "competing" if model.lattice is None else f"{len(model.lattice.vectors)}D"
            known = answers[name] | {"frustrated": frustrated}
            found.append(Problem(name, kind, tuning, model.build, **known))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("again", nargs="*", help="patterns of names to compute even if stored")
    again = parser.parse_args().again
    answers = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name, _, case in cases(competing.FAMILIES | LATTICES):
        if name not in answers or any(fnmatch(name, pattern) for pattern in again):
            answers[name] = case.answer()._asdict()
            print(name, *answers[name].values(), flush=True)
            lines = (f"{json.dumps(key)}: {json.dumps(answers[key])}" for key in sorted(answers))
            FILE.with_suffix(".part").write_text("{\n" + ",\n".join(lines) + "\n}\n")
            FILE.with_suffix(".part").replace(FILE)


if __name__ == "__main__":
    main()
