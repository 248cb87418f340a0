"""Results and Hamiltonians on disk: a ZIP archive of a manifest and its arrays."""

import functools
import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._runtime.drafts import replacing
from .._runtime.memory import format_bytes, usable_bytes
from .._version import __version__
from .manifest import FORMAT, decoded, encoded, for_jax

_MANIFEST = "manifest.json"
_ARRAY_COPIES, _MANIFEST_COPIES = 2, 16
"""The bytes of memory that a byte of each takes while it is read."""
_BEST_COMPRESSION = 1100
"""Deflate cannot do better than 1032 to 1, so a larger size in an archive is false."""


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a result, a Hamiltonian or a scheme, or a dict, list or tuple of them and of arrays.

    The file takes the place of an old one only once it is complete.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError("The path comes first: save(path, value).")
    arrays: list[np.ndarray] = []
    versions = {"format": FORMAT, "corejax": __version__, "jax": jax.__version__}
    try:
        text = json.dumps(versions | {"content": encoded(value, arrays)}, indent=1)
        # Never write what could not be read.
        decoded(json.loads(text)["content"], FORMAT, arrays.__getitem__)
    except RecursionError:
        raise ValueError("The value holds itself, or is nested too deeply. Flatten it.") from None
    _require_room(
        "This value", len(text), sum(array.nbytes for array in arrays), "Save it in parts."
    )
    with (
        replacing(Path(path).expanduser()) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as file,
    ):
        file.writestr(_MANIFEST, text)
        for number, array in enumerate(arrays):
            with file.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """What `save` wrote, in this or any earlier release."""
    with Path(path).expanduser().open("rb") as stream:
        try:
            with zipfile.ZipFile(
                stream if stream.seekable() else io.BytesIO(stream.read())
            ) as file:
                _check_sizes(file, str(path))
                manifest = json.loads(file.read(_MANIFEST))
                if manifest["format"] <= FORMAT:
                    array = functools.cache(functools.partial(_array, file))
                    return decoded(manifest["content"], manifest["format"], array)
                newer = f"corejax {manifest['corejax']} in format {manifest['format']}"
        except MemoryError:
            raise
        # Damage can steer the readers of ZIP, JSON and NumPy into nearly any error.
        except Exception as error:
            raise ValueError(
                f"{path} is damaged, or was not written by corejax.save ({error}). Restore it "
                "from a copy, or compute it again."
            ) from error
    raise ValueError(
        f"{path} was written by {newer}, and this is {__version__}, which reads up to format "
        f"{FORMAT}. Upgrade corejax."
    )


def _check_sizes(file: zipfile.ZipFile, name: str) -> None:
    if any(m.file_size > _BEST_COMPRESSION * m.compress_size for m in file.infolist()):
        raise ValueError("a member has a false size")
    manifest = file.getinfo(_MANIFEST).file_size
    arrays = sum(member.file_size for member in file.infolist()) - manifest
    _require_room(name, manifest, arrays, "Open it on a machine with more memory.")


def _require_room(what: str, manifest: int, arrays: int, remedy: str) -> None:
    needed, there = _MANIFEST_COPIES * manifest + _ARRAY_COPIES * arrays, usable_bytes(on_host=True)
    if needed > there:
        raise MemoryError(
            f"{what} would need about {format_bytes(needed)} to load, but this machine has "
            f"{format_bytes(there)}. {remedy}"
        )


def _array(file: zipfile.ZipFile, number: int) -> Any:
    """It is read whole first: only then is its checksum known, and its header to be trusted."""
    data = file.read(f"{number}.npy")
    stream, npy = io.BytesIO(data), np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if math.prod(shape) * dtype.itemsize > len(data):
        raise ValueError("an array is shorter than its shape")
    stream.seek(0)
    array = npy.read_array(stream)
    del data, stream
    return for_jax(array)
