"""Values as the plain lists, numbers and text that strict JSON can hold."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def jsonable(value: Any) -> Any:
    """The numbers that JSON lacks become "inf", "-inf" and "nan", and other objects their text."""
    if isinstance(value, str | int | None):  # First, since a chain can have millions of names.
        return value
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind in "biuf" and np.isfinite(value).all()
        return value.tolist() if finite else jsonable(value.tolist())
    if isinstance(value, list | tuple | range):
        return [jsonable(item) for item in value]
    return value if isinstance(value, float) and math.isfinite(value) else str(value)
