"""Where to look at a curve that comes from a chain, and how to meet a tolerance on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsemc.core.answers.axes import Axes
from sparsemc.core.request import Request
from sparsemc.core.result import Result
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.solvers.lifetimes.series import FLOOR, LEAST_FLOOR

#: Past an age that so few systems reach, no policy differs from never acting.
_NEGLIGIBLE = 1e-15
#: A chain of greatest rate ``q`` is blurred by 1/2 on the scale ``sqrt(q t)``; this resolves that.
_SPACING = 1 / 8
#: Limits on the evenly spread points, and the points of each decade on the way down to 0.
_LEAST_POINTS, _MOST_POINTS, _PER_DECADE = 200, 4000, 8
#: The first point, in units of the fastest phase.
_EARLIEST = 1e-9
#: The probabilities down to which a model is computed, in the order in which they are tried.
_FLOORS = (FLOOR, 1e-50, 1e-120, LEAST_FLOOR)


def grid(fastest: float, end: float) -> Vector:
    """Positive times up to ``end`` that resolve any reading of a chain with this greatest rate."""
    points = int(np.clip(math.sqrt(fastest * end) / _SPACING, _LEAST_POINTS, _MOST_POINTS))
    even = end * np.linspace(0, 1, points + 1)[_PER_DECADE:] ** 2
    decades = max(math.log10(fastest * even[0] / _EARLIEST), 1.0)
    early = even[0] * np.logspace(-decades, 0, math.ceil(_PER_DECADE * decades), endpoint=False)
    return np.concatenate([early, even])


def end_of(survival: Callable[[Vector], Bounded], mean: float) -> float:
    """A time by which a survival function of about this mean is negligible."""
    times = mean * 2.0 ** (np.arange(4) / 2)
    while True:
        found = survival(times)
        over = found.value <= np.maximum(found.error, _NEGLIGIBLE)
        if over.any() or times[-1] > 1e300:
            return float(times[np.argmax(over)])
        times = 4 * times


class Found(NamedTuple):
    """An answer before its tolerance is checked. ``scale`` is its size if nothing cancelled."""

    answer: Bounded
    method: str
    proved: bool
    scale: Any = None


def to_tolerance(compute: Callable[[float], Found], request: Request, times: Vector) -> Result:
    """Lower the floor until the answer, which has the shape of ``times``, is good enough."""
    least = math.inf
    for floor in _FLOORS:
        answer, method, proved, scale = compute(floor)
        scale = answer.value if scale is None else scale
        with np.errstate(all="ignore"):
            ratios = np.where(answer.error == 0, 0.0, answer.error / request.allowed(scale))
        excess = float(np.where(np.isnan(ratios), math.inf, ratios).max(initial=0.0))
        if excess <= 1 or least / 2 < excess < 1e6:  # The rest is rounding.
            break
        least = excess
    value, error = answer.value.reshape(times.shape), answer.error.reshape(times.shape)
    scale, axes = np.reshape(scale, times.shape), Axes(times if times.ndim == 1 else None)
    late = not np.isfinite(error).all()
    advice = "Survival underflows so late. Ask at an earlier time." * late
    return request.finish(
        value, error, proved=proved, method=method, scale=scale, axes=axes, advice=advice
    )
