"""The arguments that several builders take."""

from __future__ import annotations

import math
import numbers
from typing import Any

from sparsemc.core.errors import ModelError, suggest

_TIMES = ("continuous", "discrete")


def is_discrete(time: object) -> bool:
    if not isinstance(time, str) or time not in _TIMES:
        raise ModelError(f"time is {time!r}. {suggest(time, _TIMES)}")
    return time == "discrete"


def limit(value: Any, name: str, least: int = 1) -> int:
    """A limit on a count, which may be written as 1e6."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real)
        and math.isfinite(value)
        and least <= math.floor(value) == value
    ):
        raise ModelError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return math.floor(value)
