"""Inverses of a law's distribution function and survival function."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import LOG_UNDERFLOW

#: Logarithms of the least and the greatest time that is tried.
_EARLIEST, _LATEST = -744.0, 690.0
#: How closely the logarithm of a quantile is located.
_PRECISION = 1e-14
#: Rounds of halving the cells that several quantiles share, which is cheaper than one by one.
_SHARED_ROUNDS = 12

#: Gives the logarithms of ``cdf`` and of ``sf`` at some times, down to a depth.
LogSides = Callable[[Vector, float], tuple[Vector, Vector]]


def in_steps(log_sides: LogSides, shares: Vector, upper: bool) -> Vector:
    """The least whole times with ``cdf >= shares``, or with ``sf <= shares`` if ``upper``."""

    def reached(times: Vector, wanted: Vector) -> Mask:
        distinct, where = np.unique(times, return_inverse=True)
        side = np.exp(log_sides(distinct, LOG_UNDERFLOW)[upper])[where]
        return side <= wanted if upper else side >= wanted

    low, high = np.zeros(shares.size), np.ones(shares.size)
    while (short := ~reached(high, shares) & (high < math.exp(_LATEST))).any():
        low[short], high[short] = high[short], 2 * high[short]
    while (wide := np.flatnonzero(high - low > np.maximum(np.spacing(high), 1))).size:
        middle = np.floor((low[wide] + high[wide]) / 2)
        enough = reached(middle, shares[wide])
        high[wide[enough]], low[wide[~enough]] = middle[enough], middle[~enough]
    return high


def in_time(log_sides: LogSides, shares: Vector, upper: bool, time_scale: float) -> Vector:
    """Match ``log(cdf / sf)`` as a function of ``log(t)``, which is accurate in both tails."""
    from scipy.optimize.elementwise import find_root

    def miss(log_times: Vector, wanted: Vector | float = 0.0) -> Vector:
        below, above = log_sides(np.exp(log_times).ravel(), LOG_UNDERFLOW)
        odds = np.clip(below - above, -LOG_UNDERFLOW, LOG_UNDERFLOW)
        return odds.reshape(log_times.shape) - wanted

    wanted = (np.log(shares) - np.log1p(-shares)) * (-1 if upper else 1)
    knots = np.array([math.log(time_scale)])
    odds = miss(knots)
    while odds[-1] < wanted.max() and knots[-1] < _LATEST:
        knots = np.append(knots, knots[-1] + math.log(2))
        odds = np.append(odds, miss(knots[-1:]))
    while odds[0] >= wanted.min() and knots[0] > _EARLIEST:
        knots = np.append(max(knots[0] - knots.size, _EARLIEST), knots)
        odds = np.append(miss(knots[:1]), odds)
    for _ in range(_SHARED_ROUNDS):
        cells = np.clip(np.searchsorted(odds, wanted), 1, knots.size - 1)
        shared = np.flatnonzero(np.bincount(cells) > 2)
        added = (knots[shared - 1] + knots[shared]) / 2
        knots, odds = np.insert(knots, shared, added), np.insert(odds, shared, miss(added))
    cells = np.clip(np.searchsorted(odds, wanted), 1, knots.size - 1)
    left, right = knots[cells - 1], knots[cells]
    roots = find_root(miss, (left, right), args=(wanted,), tolerances={"xatol": _PRECISION})
    # Where rounding has spoilt a bracket, the root is at the end that misses by less.
    nearer = np.where(np.abs(odds[cells] - wanted) < np.abs(odds[cells - 1] - wanted), right, left)
    return np.exp(np.where(roots.success, roots.x, nearer))
