"""The best policy of a model, and the search for the best age or limit along a curve."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from sparsemc.core.result import Result
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Maps points to numbers with the sign of a curve's derivative there, or to 0 where it is unknown.
Slope: TypeAlias = Callable[[Vector], Vector]

#: Each round halves the cells around a near miss, so these resolve 1/4096 of a cell.
_ZOOM_ROUNDS = 12
#: Roots are located to this share of their size; a curve is flat there to its square.
_ROOT_RTOL = 1e-12


@dataclass(frozen=True)
class Optimum:
    """The best policy, and what it costs or earns.

    Parameters
    ----------
    policy : float or tuple
        An age or a limit, where ``inf`` means never; ``(L, N)``; or ``(repair, preventive)``.
    value, error : float
        The policy's cost or gain per unit time, and how far that can be from the truth.
    proved : bool
        Whether it is a theorem that no policy beats ``value`` by more than ``error``, and that
        this one is within ``error`` of it.
    saving : float, optional
        How much better ``value`` is than never acting, per unit time, where that is a policy.
    local_optima : tuple, optional
        ``(policy, value)`` of each finite local optimum that was compared.
    stats : mapping, optional
        What else the model reports.

    Examples
    --------
    >>> from sparsemc.reliability import RepairableSystem
    >>> best = RepairableSystem([[-1]], [[1]], [[(0, 3), (0, 2)]], income=5).optimize()
    >>> best.policy, round(best.value, 9)
    (([1], None), 3.0)
    """

    policy: Any
    value: float
    error: float
    proved: bool
    saving: float | None = None
    local_optima: tuple[tuple[Any, float], ...] = field(default=(), repr=False)
    stats: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def __float__(self) -> float:
        return self.value


def local_minima(slope: Slope, grid: Vector, *, exact: Slope | None = None) -> list[float]:
    """Every point at which ``slope`` crosses 0 upwards, along an increasing ``grid``.

    The grid must resolve the wiggles of ``slope``. Where one only just reaches 0, the search
    zooms in. The first point counts too, if the curve rises from it. ``exact`` is the same slope
    with its uncertain values left in, which locates a crossing better.

    >>> [round(x, 6) for x in local_minima(np.cos, np.linspace(2, 12, 11))]
    [4.712389, 10.995574]
    """
    from scipy.optimize import brentq

    points, slopes = _zoomed(slope, np.asarray(grid, float))
    known = np.abs(slopes) > 0
    points, rising = points[known], slopes[known] > 0
    found = [float(grid[0])] if rising[:1].any() else []

    def at(point: float) -> float:
        return float((exact or slope)(np.array([point]))[0])

    for i in np.flatnonzero(~rising[:-1] & rising[1:]):
        left, right = float(points[i]), float(points[i + 1])
        if at(left) < 0 < at(right):
            found.append(brentq(at, left, right, xtol=UNIT_ROUNDOFF * right, rtol=_ROOT_RTOL))
        else:  # The slope is 0 at one end, but for rounding.
            found.append(min(left, right, key=lambda point: abs(at(point))))
    return found


def _zoomed(slope: Slope, points: Vector) -> tuple[Vector, Vector]:
    """The grid and its slopes, refined wherever two crossings could hide between points."""
    slopes = np.asarray(slope(points), float)
    for _ in range(_ZOOM_ROUNDS):
        with np.errstate(all="ignore"):
            before, after = slopes[:-2] / slopes[1:-1], slopes[2:] / slopes[1:-1]
        dips = (np.minimum(before, after) >= 1) & (np.maximum(before, after) > 2)
        middle = 1 + np.flatnonzero(dips & (slopes[1:-1] != 0))
        if not middle.size:
            break
        cells = np.union1d(middle - 1, middle)
        added = (points[cells] + points[cells + 1]) / 2
        slopes = np.insert(slopes, cells + 1, slope(added))
        points = np.insert(points, cells + 1, added)
    return points, slopes


def least_best(costs: Vector, errors: Vector) -> tuple[int, float]:
    """The first cost that cannot be told from the least, and its distance to either's truth."""
    best = int(np.argmin(costs))
    first = int(np.argmax(costs - errors <= costs[best] + errors[best]))
    if math.isinf(costs[first]):
        return first, 0.0
    gap = ((costs[first] - costs) + errors).max()
    return first, float(gap * (1 + 4 * UNIT_ROUNDOFF))


def best_of(
    candidates: Sequence[float],
    value: Callable[[float], Result],
    never: Result | None,
    *,
    maximize: bool = False,
) -> Optimum:
    """The best among the local optima ``candidates`` and ``never``, the value at infinity.

    A candidate wins only if it beats ``never`` by more than their errors. A scan cannot
    rule out an optimum between its points, so the result is not marked as proved.
    """
    sign = -1.0 if maximize else 1.0
    results = [(point, value(point)) for point in candidates]
    local = tuple((point, float(result)) for point, result in results)
    if never is not None:
        bar = sign * never.value - never.error
        results = [pair for pair in results if sign * pair[1].value + pair[1].error < bar]
        results = results or [(math.inf, never)]
    policy, best = min(results, key=lambda pair: sign * pair[1].value)
    saving = None
    if never is not None:
        saving = 0.0 if best is never else sign * float(never.value - best.value)
    return Optimum(policy, float(best), float(best.error), False, saving, local)
