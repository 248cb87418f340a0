"""A survey of seeded infinite chains, with independent energies, gaps and phases.

`free` and `bethe` hold the exact ones. `interacting` holds the rest, whose answers answers.py
stores. check.py tests all of them against other methods.
"""

import json
from pathlib import Path

import bethe
import free
import interacting
from records import Answer, Chain

__all__ = ["Chain", "chains"]


def chains() -> list[Chain]:
    """Every chain that has an answer."""
    stored = json.loads(Path(__file__).with_name("answers.json").read_text())
    numerical = [
        Chain(name, model.kind, tuning, model.build, *(stored[name][x] for x in Answer._fields))
        for name, tuning, model in interacting.models()
        if name in stored
    ]
    return [*(chain for chain, _ in free.models()), *bethe.chains(), *numerical]
