"""Points or graphs, shared among the processes of ``jax.distributed``: each takes every n-th."""

import zlib
from typing import Any

import jax
import numpy as np


def own_points(size: int, identity: str) -> np.ndarray:
    """The numbers of this process's points. All processes must pass the same ``identity``."""
    from jax.experimental.multihost_utils import process_allgather

    if not jax.distributed.is_initialized():
        raise RuntimeError(
            "distributed=True needs jax.distributed.initialize() to be called first."
        )
    checksums = process_allgather(np.uint32(zlib.crc32(identity.encode())))
    if len(np.unique(checksums)) > 1:
        raise ValueError(
            "The processes differ in their model, grid, scheme or options. Give all the same."
        )
    return np.arange(jax.process_index(), size, jax.process_count())


def gathered(results: Any) -> Any:
    """The whole grid on every process, from arrays in which each has filled its own rows."""
    from jax.experimental.multihost_utils import process_allgather

    index, count = jax.process_index(), jax.process_count()

    def gather(array: np.ndarray) -> np.ndarray:
        rows = np.minimum(index + count * np.arange(-(-len(array) // count)), len(array) - 1)
        parts = np.asarray(process_allgather(array[rows])).reshape(
            count, len(rows), *array.shape[1:]
        )
        return parts.swapaxes(0, 1).reshape(count * len(rows), *array.shape[1:])[: len(array)]

    return jax.tree.map(gather, results)
