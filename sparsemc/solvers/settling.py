"""Answer for times far beyond the one at which the chain has settled.

Let ``p`` be the long-run law, so that ``p E(t) = p``. Then ``x(t) - p = (x(s) - p) E(t - s)``, so
neither the distance to ``p`` in the 1-norm nor the greatest relative distance of an entry grows
after ``s``. One law that is near ``p`` therefore answers for all later times, up to 1e300. A chain
that leaks is compared with ``p = 0``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.kernels.arrays import UNIT, Vector
from sparsemc.solvers.focus import Solver
from sparsemc.solvers.horizon import Evolution, Horizon, absolute_sum, dot, dot_rounding

#: Gives the long-run law to ``rtol`` and ``atol``, and its proved error; or ``None``.
Limit: TypeAlias = Callable[[float, float], tuple[Vector, float] | None]

#: The first time tried, in jumps, and the factor from each to the next.
_FIRST_JUMPS, _FACTOR = 256.0, 16.0
#: The share of the tolerance for each of: the limit, the law beside it, and the earlier totals.
_SHARE = 1 / 8
#: No law is asked for to a smaller relative error.
_FINEST = 1e-13


@dataclass(frozen=True)
class _Settled:
    """From ``time`` on, the law is near ``law``: in norm, and relatively in each entry."""

    time: Any
    law: Vector
    distance: float
    ratio: float
    method: str


def solve(
    horizon: Horizon,
    request: Request,
    limit: Limit | None,
    solver: Solver,
    affordable: Callable[[Horizon, Request], bool],
) -> Evolution | None:
    """The answer, or ``None`` if the chain has not settled by a time that is ``affordable``."""
    if horizon.start is None or not (limit or horizon.leaks):
        return None
    # On a small chain, laws that are right in each entry serve rewards however small.
    small = request.within(request.rtol, 0.0).entrywise(horizon.rates.total(horizon.rates.n))
    rtol = max(_SHARE * horizon.relative_tolerance(request), _FINEST)
    if horizon.rewards and not small:
        rtol = max(rtol * horizon.likely_share, _FINEST)
    fine = request.within(rtol, 0.0 if small else rtol)
    if horizon.leaks:
        fine = request.within(0.1, _SHARE * horizon.relative_tolerance(request, 0.0))
    known = limit(fine.rtol, fine.atol) if limit else (np.zeros(horizon.rates.n), 0.0)
    time = _FIRST_JUMPS if horizon.discrete else _FIRST_JUMPS / horizon.fastest
    while known is not None and time < horizon.clock[-1] / _FACTOR:
        times = np.array([int(time)], object) if horizon.discrete else np.array([time])
        laws = replace(horizon, times=times, rewards=())
        if not affordable(laws, fine):
            break
        law = solver(laws, replace(fine, progress=None))
        settled = _compare(laws, law, *known, fine.rtol if small else math.inf)
        # The test on the limit alone is free, and the one on the answer decides.
        if settled.distance <= 4 * fine.allowed(horizon.mass):
            found = _extend(horizon, request, settled, solver)
            if horizon.excess(found, request) <= 1:
                return found
        if laws.excess(law, fine) > 1:
            break
        time *= _FACTOR
    return None


def _compare(laws: Horizon, law: Evolution, limit: Vector, error: float, rtol: float) -> _Settled:
    gap = law.value[0] - limit
    distance = 1.01 * (laws.rates.total(absolute_sum(gap)) + law.error[0] + 2 * error)
    with np.errstate(over="ignore"):
        ratio = laws.rates.largest((np.abs(gap) / np.maximum(limit, UNDERFLOW)).max())
    ratio = 1.01 * (ratio + law.entrywise[0] + 2 * rtol)
    return _Settled(laws.times[0], limit, distance, ratio if ratio < 1e-2 else math.inf, law.method)


def _extend(horizon: Horizon, request: Request, settled: _Settled, solver: Solver) -> Evolution:
    """Solve up to the time of settling, and go on from there with the limit."""
    early = int(np.count_nonzero(horizon.times < settled.time))
    times = np.append(horizon.times[:early], settled.time)
    near = solver(replace(horizon, times=times), request.within(request.rtol / 2, request.atol / 2))
    later = horizon.clock[early:, np.newaxis] - float(settled.time)
    if not horizon.rewards:
        value = np.vstack([near.value[:early], np.tile(settled.law, (later.size, 1))])
        error = np.append(near.error[:early], np.full(later.size, settled.distance))
        entrywise = np.append(near.entrywise[:early], np.full(later.size, settled.ratio))
        return Evolution(value, error, horizon.scale_of(value), settled.method, True, entrywise)
    rates = horizon.rates.total(np.array([dot(settled.law, r.vector) for r in horizon.rewards]))
    reach = np.where(horizon.totals, later, 1.0)
    with np.errstate(over="ignore", invalid="ignore"):  # A total may exceed the largest double.
        far = np.where(horizon.totals, near.value[-1], 0.0) + reach * rates
        size = reach * horizon.scale_of(rates[np.newaxis])
        error = np.fmin(settled.distance * horizon.gains[early:], settled.ratio * size)
        error += np.where(horizon.totals, near.error[-1], 0.0) + 2 * UNIT * horizon.scale_of(far)
        error += horizon.rates.total(dot_rounding(horizon.rates.n)) * size
    value = np.vstack([near.value[:early], far])
    return horizon.found(value, np.vstack([near.error[:early], error]), settled.method)
