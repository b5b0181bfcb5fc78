"""Numbers that carry their error through the last steps of a model's formula.

The engine bounds its error for the chain that it is given. A model's chain is itself rounded, as
its rates are sums of products of the user's numbers. The theorems that cover this are pessimistic,
so their share is kept apart: where it would break the tolerance, the result is an estimate.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import validation
from sparsemc.core.request import Request
from sparsemc.core.result import Result
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.phase_type.phases import with_leak

#: What underflow can take from a product or a quotient, and from its error and that of its input.
_UNDERFLOW = 3 * SMALLEST


@dataclass(frozen=True)
class Figure:
    """A number or an array, within ``error + input_error`` of the truth, entry by entry."""

    value: Any
    error: Any = 0.0
    #: The worst that the rounding of the chain's rates can do.
    input_error: Any = 0.0
    proved: bool = True

    @classmethod
    def stack(cls, parts: Sequence[Figure], join: Any = np.stack, axis: int = 0) -> Figure:
        """Several figures as one, by a function of NumPy that joins arrays."""
        value, error, input_error = (
            join(x, axis) for x in zip(*(p._arrays() for p in parts), strict=True)
        )
        return cls(value, error, input_error, all(part.proved for part in parts))

    def _arrays(self) -> Any:
        return np.broadcast_arrays(self.value, self.error, self.input_error)

    def _underflow(self) -> Any:
        """What underflow can take from a multiple of this figure: nothing, if it is exactly 0."""
        return _UNDERFLOW * ((self.value != 0) | (self.error != 0) | (self.input_error != 0))

    def __getitem__(self, index: Any) -> Figure:
        value, error, input_error = self._arrays()
        return Figure(value[index], error[index], input_error[index], self.proved)

    def __add__(self, other: Figure) -> Figure:
        value = self.value + other.value
        error = self.error + other.error + UNIT_ROUNDOFF * np.abs(value)
        return Figure(
            value, error, self.input_error + other.input_error, self.proved and other.proved
        )

    def __mul__(self, factor: Any) -> Figure:
        value, size = self.value * factor, np.abs(factor)
        error = self.error * size + UNIT_ROUNDOFF * np.abs(value) + self._underflow() * (size != 0)
        return Figure(value, error, self.input_error * size, self.proved)

    def __truediv__(self, other: Figure) -> Figure:
        """The quotient by a positive figure."""
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.divide(self.value, other.value)
            size, least = (
                np.abs(value),
                np.maximum(other.value - other.error - other.input_error, 0.0),
            )
            lost, inexact = self._underflow(), (other.error != 0) | (other.input_error != 0)
            size = size + lost
            spread = self.error + size * other.error + lost * inexact
            error = spread / least * (1 + 8 * UNIT_ROUNDOFF) + UNIT_ROUNDOFF * size + lost
            input_error = (
                (self.input_error + size * other.input_error) / least * (1 + 8 * UNIT_ROUNDOFF)
            )
        return Figure(value, error, input_error, self.proved and other.proved)

    def times(self, weights: Any) -> Figure:
        """``weights @ self``, for a vector or a sparse matrix of exact weights."""
        value, error, input_error = self._arrays()
        terms = longest_row(weights) if sp.issparse(weights) else np.count_nonzero(weights)
        size = abs(weights)
        error = size @ (error + (terms + 2) * UNIT_ROUNDOFF * (np.abs(value) + error))
        error = error + (size != 0) @ np.broadcast_to(self._underflow(), value.shape)
        return Figure(weights @ value, error, size @ input_error, self.proved)

    def where(self, condition: Any, other: Figure) -> Figure:
        """This figure, with ``other`` wherever ``condition`` holds."""
        pairs = zip(other._arrays(), self._arrays(), strict=True)
        value, error, input_error = (np.where(condition, theirs, own) for theirs, own in pairs)
        return Figure(value, error, input_error, self.proved and other.proved)

    def result(
        self,
        request: Request,
        method: str,
        *,
        scale: Any = None,
        states: Sequence[Hashable] | None = None,
        times: Any = None,
    ) -> Result:
        """The result, with a row for each of ``times``, which are one number or a sequence."""
        scale = np.abs(self.value) if scale is None else scale
        error, whole = (
            x + np.zeros(np.shape(scale)) for x in (self.error, self.error + self.input_error)
        )
        proved = self.proved and bool(np.all(whole <= request.allowed(scale)))
        value, error = self.value, whole if proved else error
        if times is not None and not np.ndim(times):
            value, error, scale, times = value[0], error[0], scale[0], None
        return request.finish(
            value, error, proved=proved, method=method, scale=scale, states=states, times=times
        )


def longest_row(matrix: Any) -> int:
    """The most entries in a row of a CSR matrix."""
    return int(np.diff(matrix.indptr).max(initial=0))


def rates_of(jumps: Any, leak: Vector | None = None) -> SparseRates:
    """The sub-generator with these rates off its diagonal, and this leak."""
    moves = validation.split(jumps, "The model's matrix of rates").rates
    return moves if leak is None else with_leak(moves, leak)


def drift(rounding: float, fastest: float, t: Any) -> Any:
    """How far, in the 1-norm, the law at ``t`` moves if each rate changes by a share ``rounding``.

    The generator changes by at most ``2 * rounding * fastest`` in the norm that ``exp(Q t)`` does
    not expand. The start may be rounded as well.
    """
    return rounding * (2 * fastest * t + 1)
