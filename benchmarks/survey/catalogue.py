"""A survey of seeded infinite chains, with independent energies, gaps and phases.

`free` and `bethe` hold the exact ones. `interacting` holds the rest, whose answers answers.py
stores, but for the long periods and small fields of `competing`. check.py tests all of them
against other methods.
"""

import json
from pathlib import Path

import bethe
import competing
import free
import interacting
from records import Answer, Problem
from stored import problems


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


SETS = {"chains": chains}
