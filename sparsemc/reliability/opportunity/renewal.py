"""The renewal function ``M = F + M * dF`` of any law, by the renewal equation.

On a grid of step ``h``, let ``S(z)`` and ``F(z)`` be the power series of the cell averages of the
survival function and the cdf. Those of ``M`` are then ``F / ((1 - z) S)``, to second order even
where the density has a pole. Richardson's extrapolation removes that order, and the step is halved
until the result settles. Time is cut into stages that each end four times later than the one
before, and have a grid of their own, so that short and long times are equally accurate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.piecewise import DEGREE, Piecewise
from sparsemc.reliability.opportunity.laws import LONGEST, GeneralLaw

#: The error aimed at in each stage, as a share of ``M``, and the floor under it near time 0.
_RTOL, _ATOL = 1e-9, 1e-11
_FEWEST_CELLS, _MOST_CELLS = 64, 2**16
#: The ripples of a narrow law are followed for this many means. What is left counts as error.
_RIPPLE_MEANS = 256
#: Up to this many multiplications, a product of series is faster without the FFT.
_DIRECT_PRODUCT = 2**19


@dataclass(frozen=True)
class Renewal:
    """A renewal function or a weighted sum of several: ``rate * t + offset + excess(t)``.

    ``excess`` ends at 0. ``errors[k]`` estimates the error from ``starts[k]`` on, and rises.
    """

    rate: float
    offset: float
    excess: Piecewise
    starts: Vector
    errors: Vector

    @classmethod
    def of(cls, values: Piecewise, rate: float, starts: Vector, errors: Vector) -> Renewal:
        """The function with these ``values``, which goes on from them at ``rate``."""
        offset = float(values(values.end)) - rate * values.end
        excess = Piecewise.through(lambda t: values(t) - rate * t - offset, values.edges)
        return cls(rate, offset, excess, starts, errors)

    def __call__(self, t: Any) -> Any:
        return np.where(t > 0, self.rate * t + (self.offset + self.excess(t)), 0.0).clip(min=0)

    def density(self, t: Any) -> Any:
        slope = np.where(t < self.excess.end, self.excess.derivative(t), 0.0)
        return np.maximum(self.rate + slope, 0.0)

    def error(self, t: Any) -> Any:
        return self.errors[np.searchsorted(self.starts, t, side="right") - 1]

    def density_error(self, t: Any) -> Any:
        """An error that varies no faster than a panel's polynomial has at most this slope."""
        return self.error(t) * DEGREE / np.diff(self.excess.edges)[self.excess.panel(t)]


def weighted_sum(terms: list[tuple[float, Renewal]]) -> Renewal:
    """The sum of ``weight * function``."""
    edges = np.unique(np.concatenate([term.excess.edges for _, term in terms]))
    starts = np.unique(np.concatenate([term.starts for _, term in terms]))
    return Renewal(
        sum(weight * term.rate for weight, term in terms),
        sum(weight * term.offset for weight, term in terms),
        Piecewise.through(lambda t: sum(weight * term.excess(t) for weight, term in terms), edges),
        starts,
        np.sum([weight * term.error(starts) for weight, term in terms], axis=0),
    )


def approximate(law: GeneralLaw) -> Renewal:
    """Equation (24): the renewal function of the two-moment fit, with the true first failure."""
    fit = law.fitted()
    base, true, fitted = exact(fit), law.survival, fit.survival
    edges = np.unique(np.concatenate([base.excess.edges, true.edges, fitted.edges]))
    values = Piecewise.through(lambda t: base(t) + fitted(t) - true(t), edges)
    return Renewal.of(values, base.rate, base.starts, base.errors)


def exact(law: GeneralLaw) -> Renewal:
    """The solution of the renewal equation, with an estimate of its error."""
    survival = law.survival
    stages = _stages(law)
    starts = np.array([0.0, *(stage.start for stage in stages), stages[-1].end])
    errors = _ATOL + np.cumsum([0.0, *(stage.error for stage in stages), stages[-1].drift])
    levels = np.cumsum([stages[0].later(starts[1]), *(stage.rise(stage.end) for stage in stages)])

    def function(t: Vector) -> Vector:
        """``F`` plus the later renewals, of which each stage gives only the increase."""
        which = np.searchsorted(starts[1:-1], t, side="right") - 1
        later = levels[0] * np.minimum(t / starts[1], 1.0)
        for k in np.unique(which[which >= 0]):
            later[which == k] = levels[k] + stages[k].rise(t[which == k])
        return 1 - survival(t) + later

    edges = np.union1d(starts, survival.edges[survival.edges < starts[-1]])
    values = Piecewise.fit(function, edges, lambda t: errors[np.searchsorted(starts, t) - 1] / 4)
    np.maximum.at(errors, np.searchsorted(starts, values.edges[1:]) - 1, values.errors)
    return Renewal.of(values, 1 / law.mean, starts, np.maximum.accumulate(errors))


@dataclass(frozen=True)
class _Stage:
    start: float
    end: float
    #: ``M - F``, but for a constant, as a function of ``t / end``.
    spline: Any
    error: float
    #: How far ``M - t / mean`` still moves within the stage.
    drift: float

    def later(self, t: Any) -> Any:
        return self.spline(t / self.end)

    def rise(self, t: Any) -> Any:
        return self.later(t) - self.later(self.start)


def _stages(law: GeneralLaw) -> list[_Stage]:
    """From where a second renewal is negligible to where ``M`` has met its asymptote."""
    end = law.mean
    while (1 - law.survival(end / 4)) ** 2 > _ATOL and end > 1e-290:
        end /= 4
    stages = [_stage(law, end)]
    while end < LONGEST * law.mean:
        past_tail = end >= max(law.survival.end, _RIPPLE_MEANS * law.mean)
        if past_tail or (end > 4 * law.mean and stages[-1].drift <= _RTOL * end / law.mean):
            break
        end *= 4
        stages.append(_stage(law, end))
    return stages


def _stage(law: GeneralLaw, end: float) -> _Stage:
    from scipy.interpolate import CubicSpline

    # A grid coarser than the law's spread would agree with the next one on missing its ripples.
    resolving = min(end / law.mean, _RIPPLE_MEANS) / math.sqrt(min(law.variation, 1.0))
    cells = int(np.clip(2 ** math.ceil(math.log2(resolving)), _FEWEST_CELLS, _MOST_CELLS // 4))
    coarse, spline, error = _later_renewals(law, end, cells), None, math.inf
    allowed = _ATOL + _RTOL * (1 - law.survival(end) + coarse[-1])
    while error > allowed and cells < _MOST_CELLS:
        fine = _later_renewals(law, end, 2 * cells)
        shares = np.arange(cells // 4, cells + 1) / cells
        values = ((4 * fine[::2] - coarse) / 3)[cells // 4 :]
        if spline is not None:
            error = float(np.ptp(spline(shares) - values))
        coarse, spline, cells = fine, CubicSpline(shares, values), 2 * cells
    excess = values - law.survival(shares * end) - shares * end / law.mean
    return _Stage(end / 4, end, spline, error, float(np.ptp(excess)))


def _later_renewals(law: GeneralLaw, end: float, cells: int) -> Vector:
    """``M - F`` at the ``cells + 1`` points of a grid from 0 to ``end``, to second order."""
    step = end / cells
    surviving = np.diff(law.survival.integral(step * np.arange(cells + 2))) / step
    failed = 1 - surviving
    averages = np.cumsum(_product(failed, _reciprocal(surviving), cells + 1)) - failed
    return np.append(0.0, (averages[:-1] + averages[1:]) / 2)


def _product(a: Vector, b: Vector, terms: int) -> Vector:
    if a.size * b.size <= _DIRECT_PRODUCT:
        return np.convolve(a, b)[:terms]
    size = fft.next_fast_len(a.size + b.size, real=True)
    return fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[:terms]


def _reciprocal(series: Vector) -> Vector:
    """The power series of ``1 / series``, by Newton's method, which doubles the terms known."""
    if series.size == 1:
        return 1 / series
    known = _reciprocal(series[: (series.size + 1) // 2])
    miss = _product(series, known, series.size)[known.size :]
    return np.append(known, -_product(known, miss, miss.size))
