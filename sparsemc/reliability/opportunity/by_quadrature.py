"""The model's curves for any laws, from tabulated renewal functions.

Let ``H`` be the expected cost of failures, and ``N`` the renewal function of the opportunities,
whose gaps have the survival function ``G``. Integrating equation (19) gives

    E H(t + Z_t) = EY (η(0) + ∫₀ᵗ η dN),    t + E Z_t = EY (1 + N(t)),
    η(t) = ∫ H'(t + z) G(z) dz / EY.

Only the excess of ``H`` over its asymptote is integrated, so a long tail of the gaps is harmless.
Errors are estimates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.piecewise import Piecewise
from sparsemc.reliability.opportunity import renewal
from sparsemc.reliability.opportunity.laws import GeneralLaw

#: The error of the tabulated marginal cost, as a share of the cost rate of running to failure.
_ACCURACY = 1e-9
#: The relative error assumed of a law's own mean.
_MEAN_ROUNDING = 1e-14


def _estimate(value: Any, error: Any) -> Bounded:
    return Bounded(value, error, proved=False)


class ByQuadrature:
    """The curves of the model, as functions of an array of finite times."""

    method = "renewal equation"

    def __init__(
        self, parts: list[tuple[float, GeneralLaw]], gaps: GeneralLaw | None, *, exact: bool
    ) -> None:
        solve = renewal.exact if exact else renewal.approximate
        if not exact:
            self.method = "approximate renewal function"
        self._counts = [solve(life) for _, life in parts]
        costs = [cost for cost, _ in parts]
        self._failures = renewal.weighted_sum(list(zip(costs, self._counts, strict=True)))
        self._given_gaps = gaps

    @property
    def _gaps(self) -> GeneralLaw:
        assert self._given_gaps is not None
        return self._given_gaps

    @cached_property
    def _opportunities(self) -> renewal.Renewal:
        return renewal.exact(self._gaps)

    @cached_property
    def _marginal_excess(self) -> Piecewise:
        """``η`` less its limit."""
        failures, gaps = self._failures, self._gaps
        end, slope = failures.excess.end, failures.excess.derivative
        edges = np.append(0.0, end / 2.0 ** np.arange(math.log2(end / gaps.mean) + 4)[::-1])
        return Piecewise.fit(
            lambda t: gaps.survival.correlate(slope, t) / gaps.mean,
            np.union1d(edges, [end]),
            lambda t: _ACCURACY * failures.rate + failures.error(t) / (4 * gaps.mean + t),
        )

    @cached_property
    def _marginal_total(self) -> Piecewise:
        """The integral of that excess against ``N``."""
        excess, counted = self._marginal_excess, self._opportunities
        edges = np.union1d(excess.edges, counted.excess.edges[counted.excess.edges < excess.end])
        # By parts, as the density of N may have a pole or jumps, and N itself has neither.
        slope = excess.derivative
        inside = Piecewise.through_interior(lambda t: slope(t) * counted(t), edges).integral
        return Piecewise.through(lambda t: excess(t) * counted(t) - inside(t), edges)

    def count(self, component: int, t: Vector) -> Bounded:
        return _estimate(self._counts[component](t), self._counts[component].error(t))

    def density(self, component: int, t: Vector) -> Bounded:
        count = self._counts[component]
        return _estimate(count.density(t), count.density_error(t))

    def run_to_failure(self) -> Bounded:
        return _estimate(self._failures.rate, _MEAN_ROUNDING * self._failures.rate)

    def marginal_cost(self, t: Vector) -> Bounded:
        failures = self._failures
        if self._given_gaps is None:
            return _estimate(failures.density(t), failures.density_error(t))
        excess = self._marginal_excess
        error = self._error_ahead(t) / self._gaps.mean + excess.errors[excess.panel(t)]
        return _estimate(failures.rate + excess(t), error)

    def cycle(self, t: Vector, *, stationary: bool) -> tuple[Bounded, Bounded]:
        """The mean cost of the failures in a cycle, and its mean length."""
        failures = self._failures
        if self._given_gaps is None:
            return _estimate(failures(t), failures.error(t)), Bounded(t)
        gaps, excess = self._gaps, self._marginal_excess
        if stationary:
            length = Bounded(t + gaps.mean_wait)
            first = gaps.survival.correlate(failures.excess, 0.0) / gaps.mean
            beyond = failures.offset + first + excess.integral(t)
        else:
            counted = self._opportunities
            length = _estimate(1 + counted(t), counted.error(t)) * gaps.mean
            beyond = gaps.mean * (excess(0.0) + self._marginal_total(t))
        fitting = np.maximum.accumulate(excess.errors)[excess.panel(t)]
        error = self._error_ahead(t) + fitting * np.minimum(length.value, excess.end)
        return _estimate(failures.rate * length.value + beyond, error), length

    def _error_ahead(self, t: Vector) -> Vector:
        """The mean error of ``H`` one gap after ``t``."""
        failures = self._failures
        reached = self._gaps.survival(failures.starts - t[:, None])
        return reached.clip(0, 1) @ np.diff(failures.errors, prepend=0.0)

    def wait(self, t: float) -> Wait:
        return Wait(self._gaps, self._opportunities, t)


@dataclass(frozen=True, repr=False)
class Wait:
    """The law of the wait from a time to the next opportunity, equations (9) to (11)."""

    _gaps: GeneralLaw
    _opportunities: renewal.Renewal
    _t: float

    def mean(self) -> float:
        if self._t == math.inf:
            return self._gaps.mean_wait
        counted = self._opportunities  # EY (1 + N(t)) - t, without the cancellation.
        return self._gaps.mean * float(1 + counted.offset + counted.excess(self._t))

    def sf(self, z: Any) -> Any:
        survival = self._gaps.survival
        if self._t == math.inf:
            return (1 - survival.integral(self._checked(z)) / self._gaps.mean).clip(0, 1)
        return np.where(
            np.less(z, 0), 1.0, self._smeared(survival, survival.integral, z).clip(0, 1)
        )[()]

    def cdf(self, z: Any) -> Any:
        return 1 - self.sf(z)

    def pdf(self, z: Any) -> Any:
        survival = self._gaps.survival
        if self._t == math.inf:
            density = survival(self._checked(z)) / self._gaps.mean
        else:
            density = -self._smeared(survival.derivative, survival, z)
        return np.where(np.less(z, 0), 0.0, density.clip(min=0))[()]

    def _smeared(self, function: Piecewise, antiderivative: Piecewise, z: Any) -> Any:
        """``function(t + z) + ∫₀ᵗ function(t + z - u) dN(u)``."""
        counted, t, z = self._opportunities, self._t, self._checked(z)
        steady = counted.rate * (antiderivative(t + z) - antiderivative(z))
        rest = counted.excess.derivative.correlate(function.mirrored(), -(t + z), upto=t)
        return function(t + z) + steady + rest

    def _checked(self, z: Any) -> Any:
        z = np.asarray(z, float)
        if np.isnan(z).any():
            raise ModelError("A wait is NaN. Give numbers.")
        return z.clip(0, self._gaps.survival.end)

    def __repr__(self) -> str:
        return f"<law of the wait from {self._t:g} to the next opportunity, mean {self.mean():g}>"
