"""A survey of seeded infinite chains, with independent energies, gaps and phases."""

import bethe
import free
from records import Chain

__all__ = ["Chain", "chains"]


def chains() -> list[Chain]:
    return [*(chain for chain, _ in free.models()), *bethe.chains()]
