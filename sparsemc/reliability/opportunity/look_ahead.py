"""The cost of a rule that replaces at the first opportunity within some intervals of time.

The one-opportunity-look-ahead rule is one: its intervals are those where ``η`` is above a
threshold. An opportunity at ``t`` that is passed up adds ``EY`` to the mean length of the cycle and
``η(t) EY`` to its mean cost, by equation (22). So the rule is the control limit at the start of its
first interval, plus those amounts for each later opportunity that it passes up.

Let ``U`` count the opportunities that are passed up. It solves the renewal equation
``dU = dG + dU * dG`` between the intervals, and is 0 within them. Its density is taken to be
constant on cells, which is accurate to second order. Richardson's extrapolation removes that order,
and the cells are halved until the result settles. The error is an estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import solve_triangular

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.reliability.opportunity.laws import GeneralLaw

Intervals: TypeAlias = list[tuple[float, float]]

#: The error aimed at, as a share of the cost rate.
_RTOL = 1e-9
#: The cells of each pause at first, and those of all pauses after which none is halved again.
_FEWEST_CELLS, _MOST_CELLS = 8, 2048
#: Cells grow with this power from the start of a pause, where the density has a layer or a pole.
_GRADING = 2.0
#: The cells that are solved for together.
_BLOCK = 64


def pauses(intervals: Intervals) -> Intervals:
    """The times before and between the intervals. The first pause may be empty."""
    ends = [0.0, *(end for _, end in intervals[:-1])]
    return list(zip(ends, (start for start, _ in intervals), strict=True))


def may_miss_all(intervals: Intervals, gaps: GeneralLaw) -> bool:
    """Whether, with some probability, no opportunity falls into any of the intervals."""
    (shortest, longest), last = gaps.support, intervals[-1][1] if intervals else 0.0
    if last == math.inf or longest == math.inf or not intervals:
        return last < math.inf
    waiting = pauses(intervals)
    reached: Intervals = [(0.0, 0.0)]  # The times at which a cycle can still be running.
    while reached[-1][1] + longest <= last:
        steps = [
            (max(a + shortest, start), min(b + longest, end))
            for a, b in reached
            for start, end in waiting
        ]
        wider = _merged(reached + [(a, b) for a, b in steps if a < b])
        if wider == reached:
            return False
        reached = wider
    return True


def _merged(intervals: Intervals) -> Intervals:
    merged: Intervals = []
    for start, end in sorted(intervals):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((start, end))
    return merged


def cost_rate(
    intervals: Intervals,
    gaps: GeneralLaw,
    marginal_cost: Callable[[Vector], Bounded],
    cost: Bounded,
    length: Bounded,
) -> Bounded:
    """The rule's cost rate, from the ``cost`` and ``length`` of a cycle under its first limit."""
    starts, ends = np.array([pause for pause in pauses(intervals) if pause[0] < pause[1]]).T

    def rate_on(cells: int) -> Bounded:
        edges = starts[:, None] + np.outer(ends - starts, np.linspace(0, 1, cells + 1) ** _GRADING)
        left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        later = left > intervals[0][0]
        time = gaps.mean * _passed_up(gaps, edges)[later]
        spent = marginal_cost((left + right)[later] / 2).weighted(time)
        return (cost + spent) / (length + time.sum())

    # A grid coarser than the gaps' spread would agree with the next one on missing its ripples.
    resolving = (ends - starts).max() / (gaps.mean * math.sqrt(min(gaps.variation, 1.0)))
    cells = int(max(min(resolving, _MOST_CELLS / 4 / starts.size), _FEWEST_CELLS))
    coarse, before = rate_on(cells), math.inf
    while True:
        fine = rate_on(cells := 2 * cells)
        value = (4 * fine.value - coarse.value) / 3
        error = np.abs(value - before)
        spent = cells * starts.size >= _MOST_CELLS and np.isfinite(error).all()
        if spent or (error <= _RTOL * value).all():
            return Bounded(value, error + fine.error, proved=False)
        coarse, before = fine, value


def _passed_up(gaps: GeneralLaw, edges: Vector) -> Vector:
    """The mean number of opportunities passed up in each cell. ``edges`` has a row per pause.

    With ``I`` the integral of the gaps' survival function, a density of 1 on ``(a, b)`` sends
    ``I(c - a) - I(c - b) - I(d - a) + I(d - b)`` opportunities to a later cell ``(c, d)``. For the
    cell itself, the same formula gives minus the number that leave it.
    """
    survival, points = gaps.survival, edges.ravel()
    is_cell = np.arange(1, points.size) % edges.shape[1] > 0  # The others span an interval.
    first, density = -np.diff(survival(points)), np.zeros(is_cell.size)
    for low in range(0, is_cell.size, _BLOCK):
        high = min(low + _BLOCK, is_cell.size)
        near = max(int(np.searchsorted(points, points[low] - survival.end)) - 1, 0)
        lags = points[low : high + 1, None] - points[near : high + 1]
        flow = np.diff(np.diff(survival.integral(lags), axis=0), axis=1)
        arriving = first[low:high] + flow[:, : low - near] @ density[near:low]
        own = is_cell[low:high]
        leaving = -flow[:, low - near :][own][:, own]
        density[low:high][own] = solve_triangular(leaving, arriving[own], lower=True)
    return (density * np.diff(points))[is_cell]
