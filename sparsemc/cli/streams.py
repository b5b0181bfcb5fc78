"""The standard streams: ``-`` in place of a file, and readers that leave before the end."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sparsemc.errors import ModelError

#: In place of a file's name, standard input or output.
DASH = "-"


class _Deferring:
    """A stream whose first failure is added to ``failures``. What is written after it is lost."""

    def __init__(self, stream: Any, failures: list[OSError]) -> None:
        self._stream, self._failures = stream, failures

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, data: Any) -> int:
        rest = data
        with self._deferred():
            while rest:  # Without a buffer, as under `python -u`, a write can be short.
                rest = rest[self._stream.write(rest) :]
        return len(data)

    def flush(self) -> None:
        with self._deferred():
            self._stream.flush()

    @contextlib.contextmanager
    def _deferred(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failures.append(error)
            with open(os.devnull, "wb") as nowhere:  # Python's last flush must not fail as well.
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def failures_deferred() -> Iterator[None]:
    """Raise a failure of standard output only when the block has ended.

    So a reader that leaves the pipe, as ``head`` does, cancels none of the files that were asked
    for. A failure of standard error cannot be reported, and is ignored.
    """
    failures: list[OSError] = []
    out: Any = _Deferring(sys.stdout, failures)
    err: Any = _Deferring(sys.stderr, [])
    if hasattr(sys.stdout, "buffer"):
        out.buffer = _Deferring(sys.stdout.buffer, failures)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            yield
        finally:
            out.flush()
    if failures:
        raise failures[0]


def text_to_stderr() -> contextlib.AbstractContextManager[Any]:
    """Print to standard error, and leave standard output to the bytes of ``sys.stdout.buffer``."""
    text: Any = _Deferring(sys.stderr, [])
    text.buffer = sys.stdout.buffer
    return contextlib.redirect_stdout(text)


@contextlib.contextmanager
def _scratch_folder() -> Iterator[None]:
    """Work in an empty folder, so that a message names a file there without a path."""
    with tempfile.TemporaryDirectory(prefix="sparsemc-") as folder, contextlib.chdir(folder):
        yield


@contextlib.contextmanager
def input_as_file() -> Iterator[Path]:
    """A copy of standard input for the length of the block. Readers seek, and Storm opens files."""
    with _scratch_folder():
        path = Path("standard input")
        with path.open("wb") as file:
            if sys.stdin is not None:
                shutil.copyfileobj(sys.stdin.buffer, file)
        if not path.stat().st_size:
            raise ModelError("Standard input is empty. Pipe a file into it, or name one.")
        yield path


@contextlib.contextmanager
def output_as_file() -> Iterator[Path]:
    """A file to write in the block, which then goes whole to standard output."""
    with _scratch_folder():
        path = Path("standard output")
        yield path
        if len(os.listdir()) > 1:
            raise ModelError(
                "This format takes several files, and standard output is one. "
                "Name a file, or use --to prism-pexp or --to umb."
            )
        with path.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
