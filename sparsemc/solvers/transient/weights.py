"""The weights that turn iterates of the uniformized chain into its state at given times.

Let ``P = I + Q / q``, and ``N`` be a walk that steps up at rate ``q / (1 + b)`` and down at ``b``
times that rate. With ``p[k]`` the probability that ``N = k`` at time ``t``,

    exp(Q t) = p[0] I + sum(p[k] F[k] for k >= 1),
    F[0] = 2 I,  F[1] = (1 + b) P,  F[k + 1] = (1 + b) P F[k] - b F[k - 1].

For momentum ``b = 0`` the weights are Poisson's and ``F[k] = P**k``. For a DTMC, ``N = t``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sparsemc.core.request import Request
from sparsemc.kernels.stepping import recurrences
from sparsemc.numerics import poisson
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.transient.problem import TransientProblem

#: ``exp(-DEEPEST)`` underflows to 0.
DEEPEST = 750.0
#: The uniformization rate over the greatest exit rate. Above 1, it makes ``P`` aperiodic.
HEADROOM = 1.01
#: A rate is raised until it makes this many jumps, or else a total's weights would underflow.
_LEAST_JUMPS = 2.0**-30
#: It is kept where its reciprocal is a normal number.
_LEAST_RATE = 2.0**-1020


def uniformization_rate(problem: TransientProblem) -> float:
    """The uniformization rate ``q``."""
    if problem.discrete:
        return 1.0
    least = _LEAST_JUMPS / max(float(problem.clock[-1]), _LEAST_RATE)
    return max(HEADROOM * problem.fastest, least, _LEAST_RATE)


def first_depth(problem: TransientProblem, request: Request) -> float:
    """A depth that suffices unless some value is far below its greatest possible size."""
    if problem.entrywise(request):
        return DEEPEST
    tail = problem.relative_tolerance(request, problem.likely_share) / 20
    return min(-math.log(min(tail, 1e-4)), DEEPEST) if tail > 0 else DEEPEST


class Windows:
    """For each time, the steps ``left`` to ``right`` that hold all but a trace of the weight.

    ``N < left`` and ``N >= right`` each have a probability of at most ``tail = exp(-depth)``.
    """

    def __init__(self, problem: TransientProblem, depth: float, momentum: float = 0.0) -> None:
        self.momentum = momentum
        self.rate = uniformization_rate(problem) / (1 + momentum)
        with np.errstate(over="ignore"):
            self.ups = np.minimum(self.rate * problem.clock, 1e300)
        self.means = self.ups * (1 - momentum)
        spread = 0.0 if problem.discrete else poisson.deviation(self.ups * (1 + momentum), depth)
        self.left = np.maximum(np.floor(self.means - spread), 0.0)
        self.right = np.ceil(self.means + spread)
        self.tail = 0.0 if problem.discrete else math.exp(-depth)

    @property
    def rounding(self) -> Vector:
        """The relative error of each time's weights, and of a sum that they weigh."""
        return 12 * UNIT_ROUNDOFF * (self.right - self.left + 1)

    @property
    def underflow(self) -> Vector:
        """What underflow can take from the sum of each time's weights, and from its tails.

        Ratios fall away from the mode, so the losses that one weight inherits add up to less than
        ``SMALLEST`` times the sum by which it is then divided.
        """
        return SMALLEST * (2 * (self.right - self.left) + 16)

    def weights(self, row: int) -> Vector:
        """``p[left], ..., p[right]`` at one time."""
        left, right, up = int(self.left[row]), int(self.right[row]), float(self.ups[row])
        if not self.momentum:
            return poisson.weights(up, left, right)
        ratios = np.empty(right - left)
        recurrences.walk_ratios.sized(ratios.size)(up, up * self.momentum, left, ratios)
        weights = poisson.outward_products(ratios, int(self.means[row]) - left)
        first = max(left, 1)  # Below 0, p[-k] = b**k p[k].
        below = weights[first - left :] * self.momentum ** np.arange(first, right + 1)
        return weights / (weights.sum() + below.sum())

    def integrated_weights(self, row: int, last: float) -> Vector:
        """The integrals of ``p[0], p[1], ...`` up to one time, at least as far as ``last``.

        Like the next, they are in units of ``1 / rate``, which keeps them within range.
        """
        if self.left[row] > last:
            return np.full(int(last) + 1, 1 / (1 - self.momentum))
        left, weights = int(self.left[row]), self.weights(row)
        backwards = np.zeros(left + weights.size)
        backwards[1 : weights.size + 1] = weights[::-1][: backwards.size - 1]
        return self._integrate(backwards)[::-1]

    def integrated_series(self, series: Vector) -> Vector:
        """``G`` such that the integral of ``sum(p[k] series[k])`` is ``sum(p[k] G[k]) / rate``."""
        return self._integrate(np.concatenate([[0.0], series[:-1]]))

    def _integrate(self, shifted: Vector) -> Vector:
        # The net flow from k to k + 1 is rate * (I[k] - b I[k + 1]) = P(N > k).
        if self.momentum:
            recurrences.discount.sized(shifted.size)(shifted, self.momentum)
        with np.errstate(over="ignore"):
            return np.cumsum(shifted)

    def weigh(self, series: Any, totals: Any, rows: int) -> Any:
        """The first ``rows`` times' readings, from a series with a column for each reward."""
        columns = zip(series.T, totals, strict=True)
        table = np.array([self.integrated_series(c) if total else c for c, total in columns])
        values = np.empty((rows, len(totals)))
        for row in range(rows):
            window = table[:, int(self.left[row]) : int(self.right[row]) + 1]
            values[row] = np.einsum("jk,k->j", window, self.weights(row))
        with np.errstate(over="ignore"):
            return values / np.where(totals, self.rate, 1.0)
