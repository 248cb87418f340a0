"""What a command reads from its arguments and writes to its streams, in any shell."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any, TextIO


def with_negative_numbers(arguments: Sequence[str]) -> list[str]:
    """argparse takes -1e-3 for an option, but not with a space before it."""

    def is_number(text: str) -> bool:
        try:
            float(text)
        except ValueError:
            return False
        return True

    return [f" {text}" if text[:1] == "-" and is_number(text) else text for text in arguments]


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split()) or type(error).__name__


@contextlib.contextmanager
def patient_streams() -> Iterator[None]:
    """Let the work go on, and its files be written, whatever becomes of what it prints."""
    out, err = _Patient(sys.stdout), _Patient(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            yield
        finally:
            out.flush()
            err.flush()


class _Patient:
    """A stream that outlives its reader, as ``head``, and spells out what it cannot encode."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or open(os.devnull, "w")  # noqa: SIM115

    def write(self, text: str) -> int:
        encoding = self._stream.encoding or "utf-8"
        with self._until_closed():
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._until_closed():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _until_closed(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            # Python flushes the stream once more as it exits, and would complain then.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
