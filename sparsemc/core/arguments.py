"""Checks of the plain numbers that laws and models take."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from sparsemc.core.validation import real_array
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST

_LARGEST = float(np.finfo(float).max)


class Range(NamedTuple):
    """The numbers from ``least`` to ``most``, and how a message asks for one."""

    least: float
    most: float
    wanted: str

    def one(self, value: Any, what: str) -> float:
        """``value`` as a float."""
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if not (isinstance(value, numbers.Real) and self.least <= value <= self.most):  # type: ignore[operator]
            shown = value.item() if isinstance(value, np.generic) else value
            raise ModelError(f"{what} is {shown!r}. Give {self.wanted}.")
        return float(value)

    def each(self, values: Any, what: str) -> Vector:
        """A copy of an array of any shape, as doubles."""
        array = real_array(values, what).astype(np.float64)
        bad = ~((array >= self.least) & (array <= self.most))
        if bad.any():
            place = np.argwhere(bad)[0].tolist()
            self.one(array[tuple(place)], f"{what}{place or ''}")
        return array

    def listed(self, values: Any, what: str) -> Vector:
        """A copy of a list of at least one number."""
        array = self.each(values, what)
        if array.ndim != 1 or not array.size:
            raise ModelError(f"{what} has shape {array.shape}. Give a list of at least one number.")
        return array


FINITE = Range(-_LARGEST, _LARGEST, "a finite number")
POSITIVE = Range(SMALLEST, _LARGEST, "a finite number above 0")
NONNEGATIVE = Range(0.0, _LARGEST, "a finite number that is 0 or more")
PROBABILITY = Range(0.0, 1.0, "a probability, from 0 to 1")
TIME = Range(0.0, math.inf, "a time that is 0 or more")


def whole(value: Any, what: str, least: int) -> int:
    """``value`` as an integer from ``least`` on."""
    allowed = Range(least, _LARGEST, f"a whole number that is {least} or more")
    if isinstance(value, bool) or not allowed.one(value, what).is_integer():
        raise ModelError(f"{what} is {value}. Give {allowed.wanted}.")
    return int(value)


def together(**arrays: Vector) -> tuple[Vector, ...]:
    """The named arrays, broadcast to one shape."""
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise ModelError(
            f"{shapes}. Give equal shapes, or a column and a row for a table."
        ) from None
