"""Results and Hamiltonians on disk. Nothing in a file is ever executed."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._description.assembly import Kind
from .._description.blocking import Tile
from .._description.bosons import BosonChain
from .._description.hamiltonian import Hamiltonian
from .._description.lattice import Geometry, Lattice
from .._description.symmetry import Symmetry
from .._kernel.contraction import Contraction
from .._kernel.diagnostics import Diagnostics
from .._kernel.files import replacing
from .._renormalization.choices import DensityMatrix, Given, InSectors
from .._renormalization.cluster_sum import ClusterSum
from .._renormalization.gaussian import BestTime
from .._renormalization.normal_modes import BosonRenormalization
from .._renormalization.results import Flow, Renormalization
from .._renormalization.scheme import Scheme
from .._renormalization.state import History
from .._studies.convergence import Convergence
from .._studies.critical import CriticalPoint
from .._studies.extrapolation import Extrapolation
from .._studies.inverse import CouplingFit
from .._studies.power_law import PowerLaw
from .._studies.scan import Derivatives, Scan
from .._version import __version__

FORMAT = 1
"""The names of these types and of their fields are the format. To change one, raise the number,
and convert older manifests in `load`."""
_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(BestTime, BosonChain, BosonRenormalization, ClusterSum, Contraction, Convergence),
        *(CouplingFit, CriticalPoint, DensityMatrix, Derivatives, Diagnostics, Extrapolation),
        *(Flow, Given, Hamiltonian, History, InSectors, PowerLaw, Renormalization, Scan, Scheme),
        *(Geometry, Kind, Lattice, Symmetry, Tile),
    )
}
_LABELS = {Hamiltonian: "_formula", Scan: "_axes"}
"""What an object knows beside its fields."""
_MANIFEST = "manifest.json"


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a result, a Hamiltonian or a scheme, or a dict, list or tuple of them and of arrays.

    The file takes the place of an old one only once it is complete.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError("The path comes first: save(path, value).")
    arrays: list[np.ndarray] = []
    manifest = {
        "format": FORMAT,
        "corejax": __version__,
        "jax": jax.__version__,
        "content": _encoded(value, arrays),
    }
    with (
        replacing(Path(path).expanduser()) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as file,
    ):
        file.writestr(_MANIFEST, json.dumps(manifest, indent=1))
        for number, array in enumerate(arrays):
            with file.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """What `save` wrote, in this or any earlier release."""
    data = Path(path).expanduser().read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as file:
            manifest = json.loads(file.read(_MANIFEST))
            if manifest["format"] <= FORMAT:
                return _decoded(manifest["content"], file)
            newer = f"corejax {manifest['corejax']} in format {manifest['format']}"
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{path} is damaged, or was not written by corejax.save ({error}). Restore it from a "
            "copy, or compute it again."
        ) from error
    raise ValueError(
        f"{path} was written by {newer}, and this is {__version__}, which reads up to format "
        f"{FORMAT}. Upgrade corejax."
    )


def _encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, jax.core.Tracer):
        raise TypeError("A traced value cannot be saved. Return it from jit first.")
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biufc":
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    kind = type(value)
    if kind in (dict, list, tuple):
        items = map(list, value.items()) if kind is dict else value
        return {kind.__name__: [_encoded(item, arrays) for item in items]}
    if _TYPES.get(kind.__name__) is not kind:
        raise TypeError(
            f"A {kind.__name__} cannot be saved. Use corejax's own types, arrays, numbers and "
            "strings, in dicts, lists and tuples."
        )
    fields = {name: _encoded(getattr(value, name), arrays) for name in _names(kind)}
    return {"type": kind.__name__, "fields": fields}


def _decoded(entry: Any, file: zipfile.ZipFile) -> Any:
    if not isinstance(entry, dict):
        return entry
    if "array" in entry:
        array = np.lib.format.read_array(io.BytesIO(file.read(f"{entry['array']}.npy")))
        # With float64 turned off, JAX would round it.
        exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jnp.asarray(array) if exact else array
    if "type" not in entry:
        ((name, items),) = entry.items()
        build: Any = {"dict": dict, "list": list, "tuple": tuple, "complex": lambda p: complex(*p)}
        return build[name]([_decoded(item, file) for item in items])
    kind = _TYPES[entry["type"]]
    fields = {name: _decoded(entry["fields"][name], file) for name in _names(kind)}
    if issubclass(kind, tuple):
        return kind(**fields)
    # Past the constructor, which takes what users write.
    value = object.__new__(kind)
    for name, field in fields.items():
        object.__setattr__(value, name, field)
    return value


def _names(kind: Any) -> list[str]:
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    return [*names, *([_LABELS[kind]] if kind in _LABELS else [])]
