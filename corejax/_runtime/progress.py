"""What a long call is doing: a line on a terminal or in a notebook, or the bar of a scan."""

import contextlib
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

_LINES = 10
"""In a log, over a whole scan."""
_PATIENCE, _REFRESH = 2.0, 0.2
"""Seconds before the line appears, and between its updates."""


class _Line:
    """Shows the tasks under way, from a thread of its own, and leaves nothing behind."""

    def __init__(self, shown: bool) -> None:
        self.tasks: list[list[str]] = []
        self.owner, self._ended = threading.get_ident(), threading.Event()
        self._thread = threading.Thread(target=self._show, args=[sys.stderr], daemon=True)
        if shown:
            self._thread.start()

    def end(self) -> None:
        self._ended.set()
        if self._thread.is_alive():
            self._thread.join()

    def _show(self, stream: TextIO) -> None:
        start, width = time.monotonic(), 0
        while not self._ended.wait(_REFRESH if width else _PATIENCE):
            tasks = ", ".join(dict.fromkeys(task[0] for task in list(self.tasks)))
            text = f"corejax {time.monotonic() - start:.0f} s: {tasks}"
            text = text[: max(shutil.get_terminal_size().columns - 1, 20)]
            print("\r" + text.ljust(width), end="", file=stream, flush=True)
            width = len(text)
        if width:
            print("\r" + width * " " + "\r", end="", file=stream, flush=True)


_line: _Line | None = None
_starting = threading.Lock()


@contextlib.contextmanager
def doing(text: str, *, anywhere: bool = False, shown: bool = True) -> Iterator[list[str]]:
    """Name a task while it runs, in a list through which it can be renamed.

    The outermost task starts the line, if it is to be ``shown``. Those of other threads are left
    out, unless they count ``anywhere``.
    """
    global _line
    with _starting:
        outermost = _line is None
        wanted = outermost and shown and os.environ.get("COREJAX_PROGRESS") != "0"
        line = _line = _line or _Line(wanted and _is_watched())
    tasks, task = line.tasks if anywhere or line.owner == threading.get_ident() else [], [text]
    tasks.append(task)
    try:
        yield task
    finally:
        tasks[:] = [other for other in tasks if other is not task]
        if outermost:
            _line = None
            line.end()


@contextlib.contextmanager
def counting(total: int, done: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """A function to call with the number of points of a scan that have just been finished.

    If ``wanted``, they show in a bar or in a log's plain lines; if None, in the line of `doing`.
    """
    if wanted and _is_watched():
        from tqdm.auto import tqdm

        with tqdm(total=total, initial=done, desc="compiling", unit="point") as bar:

            def move(count: int) -> None:
                bar.set_description("scanning", refresh=False)
                bar.update(count)

            yield move
        return
    with doing(f"{done}/{total} points") as task:

        def log(count: int) -> None:
            nonlocal done
            before, done = done, done + count
            task[0] = f"{done}/{total} points"
            if wanted and _LINES * done // total > _LINES * before // total:
                print(f"scanning: {task[0]}", file=sys.stderr, flush=True)

        if wanted:
            print(f"compiling: {task[0]}", file=sys.stderr, flush=True)
        yield log


def _is_watched() -> bool:
    return sys.stderr is not None and ("ipykernel" in sys.modules or sys.stderr.isatty())
