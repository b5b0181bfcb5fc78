"""Numbers that carry a bound on their error through arithmetic."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF

#: Covers the rounding of the few operations that form a bound.
_SLACK = 1 + 16 * UNIT_ROUNDOFF
#: Covers their underflow, and that of the value, in a product or a quotient.
_UNDERFLOW = 3 * SMALLEST


@dataclass(frozen=True)
class Bounded:
    """An array whose entries are each within ``error`` of the truth.

    >>> third = 1 / Bounded.of(3.0, 0.3)
    >>> print(f"{third.value:.3f} {third.error:.3f}")
    0.333 0.037
    """

    value: Any
    error: Any
    __array_ufunc__ = None  # So that an array on the left defers to the operators here.

    @classmethod
    def of(cls, value: Any, error: Any = 0.0) -> Bounded:
        if isinstance(value, Bounded):
            return value
        value = np.asarray(value, float)
        return cls(value, np.zeros(value.shape) + error)

    @classmethod
    def rounded(cls, value: Any, operations: Any) -> Bounded:
        """A value that so many roundings, and no cancellation, have made.

        Each of them may underflow, provided that no later operation magnifies that loss.
        """
        return cls.of(
            value, 1.01 * UNIT_ROUNDOFF * operations * np.abs(value) + operations * SMALLEST
        )

    @classmethod
    def joined(cls, parts: list[Bounded], axis: int = 0) -> Bounded:
        value = np.concatenate([part.value for part in parts], axis)
        return cls(value, np.concatenate([part.error for part in parts], axis))

    def __getitem__(self, index: Any) -> Bounded:
        return Bounded(self.value[index], self.error[index])

    def __setitem__(self, index: Any, other: Bounded) -> None:
        self.value[index], self.error[index] = other.value, other.error

    def widened(self, error: Any) -> Bounded:
        return Bounded(self.value, self.error + error)

    def signed(self) -> Any:
        """The value where its sign is certain, and 0 elsewhere."""
        return np.where(np.abs(self.value) > self.error, self.value, 0.0)

    def _may_be_nonzero(self) -> Any:
        return (self.value != 0) | (self.error != 0)

    def __add__(self, other: Any) -> Bounded:
        other = Bounded.of(other)
        return _result(self.value + other.value, self.error + other.error)

    def __sub__(self, other: Any) -> Bounded:
        other = Bounded.of(other)
        return _result(self.value - other.value, self.error + other.error)

    def __mul__(self, other: Any) -> Bounded:
        other = Bounded.of(other)
        with np.errstate(over="ignore", invalid="ignore"):
            error = self.error * (np.abs(other.value) + other.error)
            error = error + np.abs(self.value) * other.error
            lost = _UNDERFLOW * (self._may_be_nonzero() & other._may_be_nonzero())
            return _result(self.value * other.value, error + lost)

    def __truediv__(self, other: Any) -> Bounded:
        other = Bounded.of(other)
        with np.errstate(all="ignore"):
            value = self.value / other.value
            least = np.maximum(np.abs(other.value) - other.error, 0.0)
            lost = _UNDERFLOW * self._may_be_nonzero()
            spread = self.error + (np.abs(value) + lost) * other.error + lost * (other.error > 0)
            return _result(value, spread / least + lost)

    def __rtruediv__(self, other: Any) -> Bounded:
        return Bounded.of(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def cumsum(self) -> Bounded:
        """Running sums along the last axis."""
        rounding = UNIT_ROUNDOFF * self.value.shape[-1]
        error = np.cumsum(self.error + rounding * np.abs(self.value), axis=-1)
        return _result(np.cumsum(self.value, axis=-1), error * (1 + 2 * rounding))

    def sum(self) -> Bounded:
        return self.cumsum()[..., -1]


def _result(value: Any, error: Any) -> Bounded:
    return Bounded(value, (error + UNIT_ROUNDOFF * np.abs(value)) * _SLACK)
