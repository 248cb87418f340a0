"""The finished points of a scan, on disk.

A checkpoint is a folder. ``scan.json`` says what is scanned, and how a record is laid out. Each
run appends records to a file of its own, so no crash can touch what was written before. If an
earlier release laid its records out otherwise, the scan goes on in a checkpoint within the folder.
"""

import functools
import json
import os
import threading
import time
import uuid
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from .._lattices.supercells import alternating
from .._runtime.drafts import replacing
from .._version import __version__

FORMAT = 1
_SYNC_SECONDS = 2
_RESULTS = "set of results"
_LATER = "continued"
_UNKNOWN = {
    "_errors": np.nan,
    "wavevector": np.nan,
    "_sums/moments": np.nan,
    "_sums/bands/magnons/splits": True,
}
"""Results that the records of an earlier release lack read as this, or else as zero."""
_ALTERNATES = "_sums/bands/alternates"
"""Those records have it in place of a magnetic cell."""


def named_leaves(tree: Any) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in paths}


def fingerprints(inputs: Any) -> np.ndarray:
    """(points, leaves, 2): a weighted sum of each matrix, and the sum of its entries' sizes.

    A hash would tell apart one model as two machines round it.
    """
    prints = []
    for leaf in jax.tree.leaves(inputs):
        entries = np.ascontiguousarray(leaf, complex).reshape(len(leaf), -1).view(float)
        weights = 1 + np.sqrt(np.arange(2, entries.shape[1] + 2) * np.pi) % 1
        prints.append(np.stack([entries @ weights, np.abs(entries).sum(axis=1)], axis=1))
    return np.stack(prints, axis=1)


class Checkpoint:
    """Open it with ``with``. ``identity`` holds, by name, whatever a resumed scan must share."""

    def __init__(self, folder: Any, identity: dict[str, Any], inputs: Any) -> None:
        self.folder, self._identity = Path(folder).expanduser(), identity
        if self.folder.is_file():
            raise ValueError(f"checkpoint={str(self.folder)!r} is a file. Name a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._resolution = 256 * np.finfo(jax.tree.leaves(inputs)[0].dtype).eps
        self._head = [
            ("number", "<i8", []),
            ("fingerprint", "<f8", list(fingerprints(inputs).shape[1:])),
        ]
        self._record = None if self._is_new() else self._stored_record(identity)
        self._file: BinaryIO | None = None
        self._lock, self._synced = threading.Lock(), time.monotonic()
        self._continue = functools.partial(Checkpoint, self.folder / _LATER, identity, inputs)
        self._later = self._continue() if (self.folder / _LATER).is_dir() else None

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._file is not None:
            os.fsync(self._file.fileno())
            self._file.close()
        if self._later is not None:
            self._later.__exit__()

    def records(self) -> list[np.ndarray]:
        """Every whole record, by its layout. One that a kill cut short is left out."""
        if self._record is None:
            return []
        found = [np.zeros(0, self._record)]
        for path in sorted(self.folder.glob("*.points")):
            data = path.read_bytes()
            records = np.frombuffer(data, self._record, len(data) // self._record.itemsize)
            sound = records["checksum"] == _checksums(records)
            if not sound.all():
                text = (
                    f"corejax: {(~sound).sum()} point(s) in {path} are damaged, and do not count."
                )
                warnings.warn(text, RuntimeWarning, stacklevel=4)
            found.append(records[sound])
        return [np.concatenate(found), *(self._later.records() if self._later else [])]

    def require_same_model(self, records: np.ndarray, inputs: Any) -> None:
        old, new = records["fingerprint"], fingerprints(inputs)[: len(records)]
        close = np.abs(old - new) <= self._resolution * old[..., 1:]
        if not (close | ~(np.isfinite(old) | np.isfinite(new))).all():
            self._refuse("model")

    def prepare_for(self, results: Any) -> "Checkpoint":
        """The one to `append` to. The results' layout is known only once the scan is compiled."""
        leaves = named_leaves(results).items()
        fields = [(name, x.dtype.newbyteorder("<").str, list(x.shape[1:])) for name, x in leaves]
        identity = self._identity | {_RESULTS: [*self._head, *fields, ("checksum", "<u4", [])]}
        names = {name for name, *_ in identity[_RESULTS]}
        if self._record is not None and set(self._record.names or ()) - {_ALTERNATES} < names:
            self._later = self._later or self._continue()
            return self._later.prepare_for(results)
        if self._is_new():
            with replacing(self.folder / "scan.json") as draft:
                draft.write_text(json.dumps({"format": FORMAT, "corejax": __version__, **identity}))
        self._record = self._stored_record(identity)
        return self

    def append(self, numbers: np.ndarray, inputs: Any, results: Any) -> None:
        records = np.zeros(len(numbers), self._record)
        records["number"], records["fingerprint"] = numbers, fingerprints(inputs)[: len(numbers)]
        for name, leaf in named_leaves(results).items():
            records[name] = leaf[: len(numbers)]
        records["checksum"] = _checksums(records)
        with self._lock:
            self._file = self._file or (self.folder / f"{uuid.uuid4().hex}.points").open("xb")
            self._file.write(records.tobytes())
            self._file.flush()
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def _is_new(self) -> bool:
        return not any(self.folder.glob("*.points")) and not (self.folder / "scan.json").exists()

    def _stored_record(self, identity: dict[str, Any]) -> np.dtype:
        """The layout of a record, or an error unless the folder holds a scan of that identity."""
        path = self.folder / "scan.json"
        try:
            stored = json.loads(path.read_text("utf-8-sig"))
            record = None if stored["format"] > FORMAT else _as_dtype(stored[_RESULTS])
        except (FileNotFoundError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged or missing. Restore it, or use a new folder."
            ) from error
        if record is None:
            raise ValueError(f"{self.folder} was written by a newer corejax. Upgrade to resume it.")
        for name, value in json.loads(json.dumps(identity)).items():
            if stored.get(name) != value:
                self._refuse(name)
        if record.descr[:2] != _as_dtype(self._head).descr or record.descr[-1][0] != "checksum":
            self._refuse(_RESULTS)
        return record

    def _refuse(self, what: str) -> None:
        raise ValueError(
            f"The checkpoint in {self.folder} belongs to a scan with another {what}. It is left as "
            "it is: repeat the call that began it, or use a new folder."
        )


def restore(results: Any, records: np.ndarray) -> None:
    """Into the rows of the ``results`` that the records name, from any layout so far."""
    stored, numbers = records.dtype.names or (), records["number"]
    for name, whole in named_leaves(results).items():
        if name == "reference":
            whole[numbers] = records[name][:, np.arange(whole.shape[1]) % records[name].shape[1]]
        elif name in stored:
            # A checkpoint may hold fewer sublattices than there is room for here.
            whole[(numbers, *map(slice, records[name].shape[1:]))] = records[name]
        elif name == "_sums/bands/cell":
            whole[numbers] = alternating(records[_ALTERNATES])
        else:
            whole[numbers] = next((x for start, x in _UNKNOWN.items() if name.startswith(start)), 0)


def _as_dtype(fields: Any) -> np.dtype:
    return np.dtype([(name, kind, tuple(shape)) for name, kind, shape in fields])


def _checksums(records: np.ndarray) -> np.ndarray:
    rows = records.view(np.uint8).reshape(len(records), records.itemsize)
    return np.array([zlib.crc32(row[:-4].tobytes()) for row in rows], np.uint32)
