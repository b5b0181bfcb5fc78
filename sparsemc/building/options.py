"""The arguments that several builders take."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sparsemc.errors import ModelError, suggest

_TIMES = ("continuous", "discrete")


def is_discrete(time: object) -> bool:
    if not isinstance(time, str) or time not in _TIMES:
        raise ModelError(f"time is {time!r}. {suggest(time, _TIMES)}")
    return time == "discrete"


def limit(value: Any, name: str) -> int:
    """A limit on a count, which may be written as 1e6."""
    number = isinstance(value, int | float | np.integer | np.floating) and value is not True
    if not (number and 1 <= value < math.inf and value == int(value)):
        raise ModelError(f"{name} is {value!r}. Give a whole number, 1 or more.")
    return int(value)
