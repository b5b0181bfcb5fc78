"""The two errors that sparsemc raises, and help with their messages."""

from __future__ import annotations

import difflib
import itertools
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

from sparsemc.pickles import by_arguments

_NAMES_COMPARED = 10_000
_NAMES_SHOWN = 8


class ModelError(ValueError):
    """Bad input. The message names the place, the value and the fix."""


class ConvergenceError(RuntimeError):
    """The tolerance was missed. ``result`` is the best answer found, with its own error."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return by_arguments(self, self.args[0], self.result)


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
