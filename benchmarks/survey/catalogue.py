"""A survey of seeded models on infinite lattices, with independent energies, gaps and phases.

Of the chains, `free` and `bethe` hold the exact ones, and `interacting` those whose answers
answers.py stores. `competing` has long periods and small fields. The planes and 3D lattices are in
`bands`, `classical` and `magnets`. stored.py stores the answers of those four. check.py tests all
against other methods.
"""

import json
from pathlib import Path

import bethe
import competing
import free
import interacting
from records import Answer, Problem
from stored import LATTICES, problems


def chains() -> list[Problem]:
    """Every chain that has an answer."""
    stored = json.loads(Path(__file__).with_name("answers.json").read_text())
    numerical = [
        Problem(name, model.kind, tuning, model.build, *(stored[name][x] for x in Answer._fields))
        for name, tuning, model in interacting.models()
        if name in stored
    ]
    exact = [*(chain for chain, _ in free.models()), *bethe.chains()]
    return [*exact, *numerical, *problems(competing.FAMILIES)]


def lattices() -> list[Problem]:
    """Every plane and 3D lattice that has an answer."""
    return problems(LATTICES)


SETS = {"chains": chains, "lattices": lattices}
