"""Dense nonnegative matrices with an entrywise error bound, and products of them in 30 digits.

A fine product cuts each factor into a slice of multiples of ``2**-26``, a second slice below it,
and a rest. The three leading products of slices are then exact in doubles, whatever the order of
summation, so BLAS does all the work. Only the rest is rounded, and relative to its own size.

References
----------
Ozaki, Ogita, Oishi and Rump (2012), Error-free transformations of matrix multiplication by using
fast routines of matrix multiplication and its applications, Numer. Algorithms 59(1).
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from sparsemc.kernels import compensated
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

_SLICE_BITS = 26
_two_sum: Any = compensated.two_sum


def product_rounding(n: int) -> float:
    """The relative rounding of a sum of ``n`` products and a few operations around it."""
    return (n + 8) * UNIT_ROUNDOFF


@dataclass(frozen=True)
class BallArray:
    """An array within ``radius`` of ``high + low``, where ``high >= 0`` and ``low`` is tiny."""

    high: Any
    low: Any
    radius: Any

    @classmethod
    def exact(cls, values: Any) -> BallArray:
        return cls(values, np.zeros_like(values), np.zeros_like(values))

    @property
    def T(self) -> BallArray:
        return BallArray(self.high.T, self.low.T, self.radius.T)

    def __getitem__(self, rows: Any) -> BallArray:
        return BallArray(self.high[rows], self.low[rows], self.radius[rows])

    def __setitem__(self, rows: Any, new: BallArray) -> None:
        self.high[rows], self.low[rows], self.radius[rows] = new.high, new.low, new.radius

    def scaled(self, power_of_two: float) -> BallArray:
        return BallArray(*(power_of_two * part for part in (self.high, self.low, self.radius)))

    def add_to_diagonal(self, number: Fraction) -> None:
        """Add a positive number that is known to 32 digits."""
        at = np.diag_indices_from(self.high)
        high, error = _two_sum(self.high[at], float(number))
        low = error + self.low[at] + float(number - Fraction(float(number)))
        self.high[at], self.low[at] = _two_sum(high, low)
        self.radius[at] += 8 * UNIT_ROUNDOFF**2 * high

    def times(self, other: BallArray, *, finely: bool = False) -> BallArray:
        """The matrix product. ``finely`` needs all entries, the product's too, below 2."""
        if finely:
            return self._times_finely(other)
        rounding = product_rounding(len(other.high))
        # ``low`` is at most a few roundings of ``high``, which ``rounding`` has room for.
        high = self.high @ other.high
        radius = _spread(self.high, self.radius, other.high, other.radius)
        return BallArray(high, np.zeros_like(high), (radius + 2 * rounding * high) * (1 + rounding))

    def _times_finely(self, other: BallArray) -> BallArray:
        rounding = product_rounding(len(other.high))
        a1, a2, a3 = self._slices()
        b1, b2, b3 = (a1, a2, a3) if other is self else other._slices()
        small = a2 @ b2
        high, low, radius = a1 @ b1, np.zeros_like(small), rounding * small
        for part in (a1 @ b2, a2 @ b1, small + (a1 + a2) @ b3 + a3 @ other.high):
            high, error = _two_sum(high, part)
            low += error
            radius += 3 * UNIT_ROUNDOFF * np.abs(error)
        own, others = self.radius + rounding * np.abs(a3), other.radius + rounding * np.abs(b3)
        radius += _spread(self.high, own, other.high, others)
        high, low = _two_sum(high, low)
        return BallArray(high, low, radius * (1 + 2 * rounding))

    def _slices(self) -> tuple[Any, Any, Any]:
        coarse = 2.0**_SLICE_BITS
        fine = 2.0 ** (2 * _SLICE_BITS - len(self.high).bit_length())
        first = np.floor(self.high * coarse) / coarse
        rest = self.high - first
        second = np.floor(rest * fine) / fine
        return first, second, (rest - second) + self.low


def _spread(a: Any, a_radius: Any, b: Any, b_radius: Any) -> Any:
    """How far the product of two nonnegative arrays moves when each moves within its radius."""
    return (a + a_radius) @ b_radius + a_radius @ b
