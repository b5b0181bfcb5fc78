"""What an error bound leaves known of each value, and so what a picture may show of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsemc.core.answers.axes import entry_errors
from sparsemc.core.result import Result


def below_error(result: Result) -> Any:
    """The positive values that might as well be 0, whose logarithm is therefore unknown."""
    value = np.asarray(result.value)
    return (value > 0) & (value <= entry_errors(result))


def drawable(values: Any, *, log: bool) -> Any:
    """A result's or an array's values, with NaN for those that the scale has no place for."""
    y = np.asarray(values, float)
    shown = np.isfinite(y)
    if log:
        shown &= y > 0
        if isinstance(values, Result):
            shown &= ~below_error(values)
    return np.where(shown, y, np.nan)


def titled(title: str, *lines: Any, log: bool) -> str:
    """The title, which says so if ``drawable`` leaves out values that are below their error."""
    if log and any(isinstance(line, Result) and below_error(line).any() for line in lines):
        return f"{title} (values below their error are left out)".lstrip()
    return title
