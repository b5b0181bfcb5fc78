"""A proved upper bound on the long-run gain of every admissible policy.

Suppose that no action and no stay raises the mean of a vector ``η``. It is then constant on each
closed class of any policy, and its mean in the limit is at most that at the start. Suppose too
that the *level* actions, those that keep ``η``, satisfy

    r h - c <= h_i + θ c  (preventive),    r h - c <= h_j  (repair),    d + Q h <= η + ε  (stay).

Summing over a closed class, its gain is at most ``η + ε + θ C``, where ``C`` is its preventive
cost per unit time, and ``C <= ceiling - gain``. Policy iteration gives such ``η`` and ``h`` but for
rounding. Here they are raised until the inequalities hold with every operation rounded upwards.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.reliability.repairable.optimization.iteration import Fixed
from sparsemc.reliability.repairable.process import Process

#: Sweeps in which a vector must settle, and the entries that they may visit together.
_MOST_SWEEPS, _MOST_WORK = 5000, 3e8
#: The share of the tolerance that ``θ`` may take, and a cap that keeps ``1 - θ`` positive.
_THETA_SHARE, _MOST_THETA = 0.02, 0.5
#: Covers the rounding of the few sums that form the bound from its parts.
_MARGIN = 1e-9


def upper_bound(process: Process, fixed: Fixed, permitted: Mask) -> float:
    """A gain that no policy of ``permitted`` actions exceeds from the start, or else infinity."""
    return _bound(process, fixed, permitted, process.ceiling - fixed.gains.min())


def lower_bound(process: Process, fixed: Fixed) -> float:
    """A gain that the policy itself reaches: the same argument with all signs turned."""
    menus = replace(process.menus, costs=-process.menus.costs)
    own = np.zeros(menus.costs.size, bool)
    own[fixed.policy] = True
    turned = replace(process, income=-process.income, menus=menus)
    negated = replace(fixed, gains=-fixed.gains, bias=-fixed.bias)
    return -_bound(turned, negated, own, process.ceiling - fixed.gains.min())


def _bound(process: Process, fixed: Fixed, permitted: Mask, reach: float) -> float:
    """``reach`` bounds the preventive costs per unit time, if ``fixed.gains`` are right."""
    gains = _raised_gains(process, fixed.gains, permitted)
    if gains is None or not np.isfinite(fixed.bias).all():
        return math.inf
    m, menus = process.m, process.menus
    level = permitted & (_above_at_targets(process, gains[:m]) >= gains[menus.owners])
    reach = max(reach, 0.0) + np.max(gains[:m] - fixed.gains) + _MARGIN * np.abs(gains).max()
    most_theta = min(_THETA_SHARE * fixed.allowed / reach, _MOST_THETA) if reach else 0.0
    raised = _raised_bias(process, fixed.bias, level, most_theta)
    if raised is None:
        return math.inf
    bias, theta = raised
    income = np.append(process.income, np.zeros(process.f))
    rate, slack = process.running.residual(income, bias, np.zeros_like(bias), forward=False)
    stays = _may_stay(process, permitted) & (-_greatest(process.running.matrix, -gains) >= gains)
    over = rate - gains + slack + 4 * UNIT_ROUNDOFF * (np.abs(rate) + np.abs(gains))
    excess = over.max(initial=0.0, where=stays)
    start = _above(sp.csr_array(process.start[None, :]), gains[:m])[0]
    added = (excess + theta * reach) / (1 - theta) * (1 + _MARGIN)
    return float(start + added + 2 * UNIT_ROUNDOFF * (abs(start) + added))


def _may_stay(process: Process, permitted: Mask) -> Mask:
    return process.menus.greatest(permitted & process.menus.idle)


def _sweeps(process: Process) -> range:
    work = process.running.work + process.menus.costs.size + process.menus.laws.nnz
    return range(int(np.clip(_MOST_WORK / work, 10, _MOST_SWEEPS)))


def _greatest(matrix: sp.csr_array, values: Vector) -> Vector:
    """The greatest of ``values`` over the columns of each row."""
    found, filled = np.full(matrix.shape[0], -np.inf), np.diff(matrix.indptr) > 0
    found[filled] = np.maximum.reduceat(values[matrix.indices], matrix.indptr[:-1][filled])
    return found


def _above(weights: sp.csr_array, values: Vector) -> Vector:
    """An upper bound on the weighted mean of ``values`` in each row. It is exact for constants."""
    tops, lengths = _greatest(weights, values), np.diff(weights.indptr)
    drops = weights.data * (np.repeat(tops, lengths) - values[weights.indices])
    rows = np.repeat(np.arange(lengths.size), lengths)
    totals = np.maximum(np.bincount(rows, weights.data, lengths.size), SMALLEST)
    drop = np.bincount(rows, drops, lengths.size) / totals
    drop *= 1 - (2 * lengths + 16) * UNIT_ROUNDOFF
    return np.minimum(np.nextafter(tops - drop, np.inf), tops)


def _above_at_targets(process: Process, values: Vector) -> Vector:
    return np.append(values, _above(process.menus.laws, values))[process.menus.targets]


def _raised_gains(process: Process, gains: Vector, permitted: Mask) -> Vector | None:
    """Gains on the states and the failure types, which no action or stay raises in the mean."""
    m, menus, stays = process.m, process.menus, _may_stay(process, permitted)
    for _ in _sweeps(process):
        raised = menus.greatest(np.where(permitted, _above_at_targets(process, gains), -np.inf))
        raised[:m] = np.maximum(raised[:m], gains)
        np.maximum(raised, _above(process.running.matrix, raised), out=raised, where=stays)
        if np.array_equal(raised[:m], gains):
            return raised
        gains = raised[:m]
    return None


def _raised_bias(
    process: Process, bias: Vector, level: Mask, most_theta: float
) -> tuple[Vector, float] | None:
    """A bias on the states and the failure types that meets the actions' inequalities, and θ."""
    m, menus, costs = process.m, process.menus, process.menus.costs
    preventive = level & (menus.owners < m) & ~menus.idle
    owners, paid = menus.owners[preventive], np.abs(costs[preventive])
    for _ in _sweeps(process):
        ahead = _above_at_targets(process, bias)
        needed = np.where(costs == 0, ahead, np.nextafter(ahead - costs, np.inf))
        rise = ahead[preventive] - bias[owners]
        over = rise - costs[preventive] + 4 * UNIT_ROUNDOFF * (np.abs(rise) + paid)
        broken = (over > most_theta * paid) & (needed[preventive] > bias[owners])
        if not broken.any():
            counted = needed[preventive] > bias[owners]
            theta = (over[counted] / paid[counted]).max(initial=0.0)
            return np.append(bias, menus.greatest(np.where(level, needed, -np.inf))[m:]), theta
        bias = bias.copy()
        np.maximum.at(bias, owners[broken], needed[preventive][broken])
    return None
