"""The two errors that sparsemc raises, and help with their messages."""

from __future__ import annotations

import contextlib
import difflib
import itertools
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from sparsemc.pickles import by_arguments

_NAMES_COMPARED = 10_000
_NAMES_SHOWN = 8


class ModelError(ValueError):
    """Bad input. The message names the place, the value and the fix.

    Attributes
    ----------
    file : str or None
        The file that has the fault, if there is one.
    line : int or None
        The line of the fault, from 1, where it is known.

    Examples
    --------
    >>> from sparsemc import loads
    >>> try:
    ...     loads("format = 1\\nkind = rules")
    ... except ModelError as error:
    ...     print(error.file, error.line)
    <string> 2
    """

    file: str | None = None
    line: int | None = None


class ConvergenceError(RuntimeError):
    """The tolerance was missed.

    Parameters
    ----------
    message : str
        What was reached, what was asked for, and what to try.
    result : Result
        The best answer found, with its own error. It is kept as the attribute ``result``.

    Examples
    --------
    >>> from sparsemc import CTMC, stationary
    >>> try:
    ...     stationary(CTMC([[-1, 1], [2, -2]]), rtol=1e-30, atol=0)
    ... except ConvergenceError as error:
    ...     print(error.result.value.round(3))
    [0.667 0.333]
    """

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return by_arguments(self, self.args[0], self.result)


@contextlib.contextmanager
def in_file(file: object) -> Iterator[None]:
    """Set ``file`` and ``line`` in a ``ModelError`` that arises from reading ``file``.

    Every reader starts its message with ``FILE, line N`` where it knows the line. That file may be
    a companion of the one that was named.
    """
    try:
        yield
    except ModelError as error:
        if error.file is None:
            stem = re.escape(re.sub(r"\.[^/\\]*\Z", "", str(file)))
            place = re.match(rf"({stem}[^\s,:]*|{re.escape(str(file))}), line (\d+)", str(error))
            error.file, error.line = (place[1], int(place[2])) if place else (str(file), None)
        raise


def warn(message: str) -> None:
    """Warn at the line of the user's program that called into the package."""
    package, level = os.path.dirname(__file__) + os.sep, 1
    frame: Any = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known name nearest to ``name``, or else lists them.

    >>> suggest("dwon", ["up", "down"])
    "Did you mean 'down'?"
    """
    names = [str(item) for item in itertools.islice(known, _NAMES_COMPARED)]
    if not names:
        return "None is defined."
    folded = {item.casefold(): item for item in names}
    if nearest := difflib.get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    more = ", ..." if len(names) > _NAMES_SHOWN else ""
    return f"Choose from {', '.join(map(repr, names[:_NAMES_SHOWN]))}{more}."
