"""Numbers that carry a bound on their error through arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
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
    """A number or an array whose entries are each within ``error + input_error`` of the truth.

    ``error`` is the computation's own, and ``input_error`` is inherited from its data. They are
    kept apart since only the first falls with more work. If the truths are within ``d`` of ``a``
    and within ``e`` of ``b``, then theirs is within

        d + e                        of a + b and a - b,
        d (|b| + e) + |a| e          of a b,
        (d + |a / b| e) / (|b| - e)  of a / b, provided that e < |b|.

    Each term of a sum or a numerator is inherited if it has an inherited factor. Rounding and
    underflow are added to ``error``. An infinite value, or overflow, makes it ``inf`` or NaN.

    >>> third = 1 / Bounded.of(3.0, 0.3)
    >>> print(f"{third.value:.3f} {third.error:.3f}")
    0.333 0.037
    """

    value: Any
    error: Any = 0.0
    input_error: Any = 0.0
    #: Whether the errors follow from theorems, or some are estimates.
    proved: bool = True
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
    def joined(cls, parts: Sequence[Bounded], axis: int = 0, join: Any = np.concatenate) -> Bounded:
        """Several as one, by a function of NumPy that joins arrays."""
        value, error, inherited = (
            join(x, axis) for x in zip(*(part._arrays() for part in parts), strict=True)
        )
        proved = all(part.proved for part in parts)
        return cls(value, error, inherited if inherited.any() else 0.0, proved)

    def _arrays(self) -> Any:
        return np.broadcast_arrays(self.value, self.error, self.input_error)

    @property
    def _inherits(self) -> bool:
        """False in the common case, which then costs no operation on arrays."""
        return not isinstance(self.input_error, float) or self.input_error != 0

    def _underflow(self) -> Any:
        """What underflow can take from a multiple of this: nothing, if it is exactly 0."""
        return _UNDERFLOW * ((self.value != 0) | (self.error != 0) | (self.input_error != 0))

    def __getitem__(self, index: Any) -> Bounded:
        if not self._inherits and np.shape(self.error) == self.value.shape:
            return Bounded(self.value[index], self.error[index], 0.0, self.proved)
        value, error, inherited = self._arrays()
        return Bounded(value[index], error[index], inherited[index], self.proved)

    def __setitem__(self, index: Any, other: Bounded) -> None:
        assert other.proved or not self.proved
        self.value[index], self.error[index] = other.value, other.error + other.input_error

    def where(self, condition: Any, other: Bounded) -> Bounded:
        """This, with ``other`` wherever ``condition`` holds."""
        pairs = zip(other._arrays(), self._arrays(), strict=True)
        value, error, inherited = (np.where(condition, theirs, own) for theirs, own in pairs)
        return Bounded(value, error, inherited, self.proved and other.proved)

    def widened(self, error: Any = 0.0, input_error: Any = 0.0) -> Bounded:
        return Bounded(self.value, self.error + error, self.input_error + input_error, self.proved)

    def signed(self) -> Any:
        """The value where its sign is certain, and 0 elsewhere."""
        return np.where(np.abs(self.value) > self.error + self.input_error, self.value, 0.0)

    def _outcome(self, other: Bounded, value: Any, error: Any, inherited: Any) -> Bounded:
        error = (error + UNIT_ROUNDOFF * np.abs(value)) * _SLACK
        return Bounded(value, error, inherited * _SLACK, self.proved and other.proved)

    def __neg__(self) -> Bounded:
        return Bounded(-self.value, self.error, self.input_error, self.proved)

    def __add__(self, other: Any) -> Bounded:
        other = Bounded.of(other)
        error, inherited = self.error + other.error, self.input_error + other.input_error
        return self._outcome(other, self.value + other.value, error, inherited)

    def __sub__(self, other: Any) -> Bounded:
        return self + -Bounded.of(other)

    def __mul__(self, other: Any) -> Bounded:
        other, inherited = Bounded.of(other), 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            size, most = np.abs(self.value), np.abs(other.value) + other.error
            error = self.error * most + size * other.error
            if self._inherits or other._inherits:
                inherited = self.input_error * (most + other.input_error)
                inherited = inherited + (size + self.error) * other.input_error
            lost = np.minimum(self._underflow(), other._underflow())
            return self._outcome(other, self.value * other.value, error + lost, inherited)

    def __truediv__(self, other: Any) -> Bounded:
        other, inherited = Bounded.of(other), 0.0
        with np.errstate(all="ignore"):
            value, lost, reach = np.divide(self.value, other.value), self._underflow(), other.error
            if other._inherits:  # Rounded up, since the subtraction may cancel.
                reach = (reach + other.input_error) * (1 + 4 * UNIT_ROUNDOFF)
            size, least = np.abs(value) + lost, np.maximum(np.abs(other.value) - reach, 0.0)
            spread = self.error + size * other.error + lost * (reach > 0)
            if self._inherits or other._inherits:
                inherited = (self.input_error + size * other.input_error) / least
            return self._outcome(other, value, spread / least + lost, inherited)

    def __rtruediv__(self, other: Any) -> Bounded:
        return Bounded.of(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def cumsum(self) -> Bounded:
        """Running sums along the last axis."""
        rounding = UNIT_ROUNDOFF * self.value.shape[-1]
        error = np.cumsum(self.error + rounding * np.abs(self.value), axis=-1)
        inherited = np.cumsum(self._arrays()[2], axis=-1) if self._inherits else 0.0
        value, more = np.cumsum(self.value, axis=-1), 1 + 2 * rounding
        return self._outcome(self, value, error * more, inherited * more)

    def sum(self) -> Bounded:
        return self.cumsum()[..., -1]

    def weighted(self, weights: Any) -> Bounded:
        """``weights @ self``, for a vector or a CSR matrix of exact weights."""
        value, error, inherited = self._arrays()
        terms = np.diff(weights.indptr) if weights.ndim > 1 else np.count_nonzero(weights)
        size, rounding = abs(weights), (np.max(terms, initial=0) + 2) * UNIT_ROUNDOFF
        # A term may underflow before its weight magnifies it, and again afterwards.
        lost = np.broadcast_to(self._underflow(), value.shape)
        error = size @ (error + rounding * (np.abs(value) + error) + lost) + (size != 0) @ lost
        return Bounded(weights @ value, error, size @ inherited * (1 + rounding), self.proved)
