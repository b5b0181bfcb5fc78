"""Warnings, and the names of options as messages spell them for Python and the command line."""

import sys
import warnings
from pathlib import Path

AS_CTMC = 'kind="ctmc" (--kind ctmc)'
AS_DTMC = 'kind="dtmc" (--kind dtmc)'
TRANSPOSE = "transpose=True (--transpose)"
NORMALIZE = "normalize=True (--normalize)"

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]
#: Characters of a file's own text that a message repeats.
_LONGEST_QUOTE = 60


def as_format(name: str) -> str:
    """How to ask for a format."""
    return f'format="{name}" (--format {name})'


def quoted(text: str | bytes) -> str:
    """A piece of a file for a message: short, and with control characters spelled out."""
    piece = text[:_LONGEST_QUOTE]
    shown = piece.decode(errors="replace") if isinstance(piece, bytes) else piece
    return repr(shown + "..." * (len(text) > _LONGEST_QUOTE))


def warn(message: str) -> None:
    """Issue a ``UserWarning`` that points at the user's own call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
