"""How far a scan has come: a bar on a terminal or in a notebook, and plain lines in a log."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_LINES = 10
"""In a log, over a whole scan."""


@contextlib.contextmanager
def reporting(total: int, done: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """A function to call with the number of points that have just been finished."""
    if not wanted:
        yield lambda count: None
    elif "ipykernel" in sys.modules or sys.stderr.isatty():
        from tqdm.auto import tqdm

        with tqdm(total=total, initial=done, desc="compiling", unit="point") as bar:

            def move(count: int) -> None:
                bar.set_description("scanning", refresh=False)
                bar.update(count)

            yield move
    else:

        def log(count: int) -> None:
            nonlocal done
            before, done = done, done + count
            if _LINES * done // total > _LINES * before // total:
                print(f"scanning: {done}/{total} points", file=sys.stderr, flush=True)

        print(f"compiling: {done}/{total} points", file=sys.stderr, flush=True)
        yield log
