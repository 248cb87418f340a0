"""Write a file so that a failure leaves the old one whole."""

import contextlib
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that takes the place of ``path`` only once it is complete and on disk.

    A symbolic link stays, and its target is replaced. The mode stays, and so do the owner and the
    group where that is allowed.
    """
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name.")
    if path.exists() and not path.is_file():
        # A pipe or a device, such as /dev/stdout, is written to and never replaced.
        with tempfile.TemporaryDirectory() as folder:
            yield (draft := Path(folder, "draft"))
            with draft.open("rb") as source, path.open("wb") as target:
                shutil.copyfileobj(source, target)
        return
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    old = path.stat() if os.path.lexists(path) else None
    draft = path.with_name(f".{path.name[:32]}.{uuid.uuid4().hex[:8]}.part")
    try:
        # The draft of a private file is private from the start.
        draft.touch(0o666 if old is None else 0o600, exist_ok=False)
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if old is not None:
            _take_over(draft, old)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _take_over(draft: Path, old: os.stat_result) -> None:
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, owner, group)
    # Some file systems have no modes.
    with contextlib.suppress(PermissionError):
        draft.chmod(stat.S_IMODE(old.st_mode))
