"""Answer for times far beyond the one at which the chain has settled.

Let ``p`` be the long-run law, so that ``p E(t) = p``. Then ``x(t) - p = (x(s) - p) E(t - s)``, so
neither the distance to ``p`` in the 1-norm nor the greatest relative distance of an entry grows
after ``s``. One law that is near ``p`` therefore answers for all later times, up to 1e300. A chain
that leaks is compared with ``p = 0``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sparsemc.core.request import ENTRYWISE_STATES, UNDERFLOW, Request
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST
from sparsemc.solvers.transient.problem import (
    Evolution,
    Solver,
    TransientProblem,
    blocked_dot,
    blocked_dot_rounding,
)


class ProvedLaw(NamedTuple):
    """A law with proved bounds on its error: in the 1-norm, and relative in each entry.

    The relative bound leaves out a mass of at most ``underflow``.
    """

    value: Vector
    error: float
    entrywise: float
    underflow: float = 0.0


#: Gives the long-run law to ``rtol`` and ``atol``, or ``None``.
Limit: TypeAlias = Callable[[float, float], ProvedLaw | None]

NAME = "settling"
#: The first time tried, in jumps, and the factor from each to the next.
_FIRST_JUMPS, _FACTOR = 256.0, 6.0
#: The share of the tolerance for each of: the limit, the law beside it, and the earlier totals.
_SHARE = 1 / 8
#: No law is asked for to a smaller relative error.
_FINEST = 1e-13


def solve(
    problem: TransientProblem,
    request: Request,
    limit: Limit | None,
    solver: Solver,
    affordable: Callable[[TransientProblem, Request], bool],
) -> Evolution | None:
    """The answer, or ``None`` if the chain has not settled by a time that is ``affordable``."""
    if problem.start is None or not (limit or problem.leaks):
        return None
    fine = _request_for_laws(problem, request)
    known = None if limit else ProvedLaw(np.zeros(problem.rates.n), 0.0, math.inf)
    time = _FIRST_JUMPS if problem.discrete else _FIRST_JUMPS / problem.fastest
    near = 4 * float(fine.allowed(problem.mass))
    while time < problem.clock[-1] / _FACTOR:
        laws = replace(problem.at(int(time) if problem.discrete else time), rewards=())
        time *= _FACTOR
        if not affordable(laws, fine):
            break
        law = solver(laws, replace(fine, progress=None))
        if laws.excess(law, fine) > 1:
            break
        if _speed(laws, law.value[0]) > 2 * problem.fastest * near:
            continue  # It cannot be near the limit, which therefore need not be found yet.
        if limit and known is None:
            known = limit(fine.rtol, fine.atol)
        if known is None:
            break
        settled = _compare(laws, law, known)
        if settled.error <= near:
            found = _extend(problem, request, laws.times[0], settled, solver)
            if problem.excess(found, request) <= 1:
                return replace(found, method=law.method)
    return None


def _request_for_laws(problem: TransientProblem, request: Request) -> Request:
    if problem.leaks:  # Only the size of what is left matters.
        left = _SHARE * problem.relative_tolerance(request, problem.likely_share**2)
        return request.within(0.1, left if problem.totals.any() else _SHARE * request.atol)
    rtol = max(_SHARE * problem.relative_tolerance(request), _FINEST)
    if problem.n_states <= ENTRYWISE_STATES:
        return request.within(rtol, 0.0)  # Right in each entry, they serve rewards however small.
    return request.within(max(rtol * problem.likely_share, _FINEST), 0.0)


def _speed(laws: TransientProblem, law: Vector) -> float:
    """The 1-norm of ``law Q``."""
    change = np.empty(law.size)
    laws.rates.combine(law, 1.0, -laws.rates.exit, change, forward=True)
    return laws.norm(change, forward=True)


def _compare(laws: TransientProblem, law: Evolution, limit: ProvedLaw) -> ProvedLaw:
    """The limit, with bounds that hold for the true law from the time of ``law`` on."""
    gap = law.value[0] - limit.value
    distance = 1.01 * (laws.norm(gap, forward=True) + law.error[0] + 2 * limit.error)
    with np.errstate(over="ignore"):
        ratios = np.abs(gap) / np.maximum(limit.value, UNDERFLOW)
        ratio = laws.rates.largest(ratios.max(initial=0.0))
    ratio = 1.05 * (ratio + law.entrywise[0] + 2 * limit.entrywise)
    ratio = ratio if ratio < 1e-2 else math.inf  # Below this, 1.05 covers the products of errors.
    # Entries below ``UNDERFLOW`` were compared with that, and not with themselves.
    tiny = laws.rates.total(np.count_nonzero(limit.value < 2 * UNDERFLOW))
    lost = 2 * (min(ratio, 1.0) * tiny * UNDERFLOW + law.underflow + 2 * limit.underflow)
    return ProvedLaw(limit.value, distance, ratio, lost)


def _extend(
    problem: TransientProblem, request: Request, time: Any, settled: ProvedLaw, solver: Solver
) -> Evolution:
    """Solve up to the time of settling, and go on from there with the limit."""
    early, head = problem.until(time)
    near = solver(head, request.within(request.rtol / 2, request.atol / 2))
    later = problem.clock[early:, np.newaxis] - float(time)
    if not problem.rewards:
        value = np.vstack([near.value[:early], np.tile(settled.value, (later.size, 1))])
        error = np.append(near.error[:early], np.full(later.size, settled.error))
        entrywise = np.append(near.entrywise[:early], np.full(later.size, settled.entrywise))
        return Evolution(value, error, problem.scale_of(value), NAME, True, entrywise)
    means = [blocked_dot(settled.value, reward.vector) for reward in problem.rewards]
    rates, reach = problem.rates.total(np.array(means)), np.where(problem.totals, later, 1.0)
    with np.errstate(over="ignore", invalid="ignore"):  # A total may exceed the largest double.
        size = reach * problem.scale_of(rates[np.newaxis])
        lost = settled.underflow + problem.n_states * SMALLEST
        relative = settled.entrywise * size + problem.underflow(lost)[early:]
        error = np.fmin(settled.error * problem.gains[early:], relative)
        error += blocked_dot_rounding(problem.n_states) * size
        return problem.joined(near, reach * rates, error, NAME)
