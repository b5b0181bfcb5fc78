"""A solution with its bounds, and what the bounds are asked to achieve."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from sparsemc.core.rates import Part, Rates
from sparsemc.core.request import UNDERFLOW
from sparsemc.kernels.compensated import accurate_dot
from sparsemc.kernels.runtime import jit
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF

#: Covers the rounding of the few operations that form a bound from other bounds.
SAFE = 1 + 1e-6


def dot(rates: Rates, x: Vector, y: Vector) -> float:
    """``x @ y`` over all processes, within ``compensated_dot_rounding`` of ``abs(x) @ abs(y)``."""
    if x.size > jit.SMALL_ARRAY:
        return float(rates.total(accurate_dot(x, y)))
    try:
        with np.errstate(all="ignore"):
            return float(rates.total(math.fsum(x * y)))
    except (OverflowError, ValueError):
        return float(rates.total(math.nan))


def compensated_dot_rounding(rates: Rates) -> float:
    """Two roundings, one for each process, and the second-order term of a compensated sum."""
    return (2 + rates.total(1)) * UNIT_ROUNDOFF + (2 * rates.largest(rates.n) * UNIT_ROUNDOFF) ** 2


@dataclass(frozen=True)
class Solution:
    """``x``, a proved bound on the error of each entry, and the method that found it.

    ``size`` is the solution for the absolute value of the right-hand side, where that differs.
    """

    x: Vector
    error: Vector
    method: str
    size: Vector | None = None

    @property
    def scale(self) -> Vector:
        return self.x if self.size is None else self.size

    def widened(self, relative: float) -> Solution:
        """The same, for a right-hand side whose entries are off by the share ``relative``."""
        if relative == 0:
            return self
        with np.errstate(all="ignore"):
            return replace(self, error=self.error + SAFE * relative * (self.scale + self.error))

    def weighted(self, rates: Rates, weights: Vector) -> tuple[float, float, float]:
        """``weights @ x`` for ``weights >= 0``, a bound on its error, and its scale."""
        at = np.flatnonzero(weights)
        weights = weights[at]
        value = dot(rates, weights, self.x[at])
        scale = value if self.size is None else dot(rates, weights, self.size[at])
        error = SAFE * dot(rates, weights, self.error[at]) + compensated_dot_rounding(rates) * scale
        error += 2 * rates.total(at.size) * SMALLEST
        return value, math.inf if math.isnan(error) else error, scale


@dataclass(frozen=True)
class Goal:
    """Errors within ``atol + rtol * value`` in each of some weighted sums of a solution.

    Weights are nonnegative vectors, and ``None`` among them asks it of each entry.
    """

    rtol: float
    atol: float
    weights: tuple[Vector | None, ...] = (None,)

    def allowed(self, scale: Vector | float) -> Vector | float:
        return self.rtol * np.abs(scale) + max(self.atol, UNDERFLOW / 4)

    def weights_on(self, part: Part) -> tuple[Vector | None, ...]:
        return tuple(None if weights is None else part.take(weights) for weights in self.weights)

    def excess(self, rates: Rates, solution: Solution) -> float:
        """How many times too large the errors are. The goal is met at 1 or less."""
        worst = 0.0
        with np.errstate(all="ignore"):
            for weights in self.weights:
                if weights is None:
                    ratio = (solution.error / self.allowed(solution.scale)).max(initial=0.0)
                else:
                    _, error, scale = solution.weighted(rates, weights)
                    ratio = np.divide(error, self.allowed(scale))
                worst = max(worst, math.inf if math.isnan(ratio) else float(ratio))
        return float(rates.largest(worst))

    def floor(self, rates: Rates, x: Vector) -> float:
        """An error that every entry may have, however small the entry."""
        floors = []
        for weights in self.weights:
            if weights is None:
                floors.append(float(self.allowed(0.0)))
            elif total := rates.total(weights.sum()):
                floors.append(float(self.allowed(dot(rates, weights, x)) / total))
        return min(floors, default=1.0)
