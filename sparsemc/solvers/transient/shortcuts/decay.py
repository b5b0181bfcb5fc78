"""Answer for long horizons of a chain that leaks slowly, from its quasi-stationary law.

Let ``p`` be that law, so that ``p E(t)`` is ``p`` times a known decay. Write the law at an early
time ``s`` as ``c p + g``, with ``abs(g) <= e c p + d`` for a small ``e`` and a vector ``d`` of tiny
mass. Since ``E(t)`` is nonnegative, every later reading is that of ``c p``, within the share ``e``
and the mass of ``d`` times the gain. The error is relative, so this serves the unreliability of a
repairable system however small it is, and needs no factorisation.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsemc.core.classes import partition
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.eigen import perron
from sparsemc.solvers.linear.goal import SAFE, Goal, Solution
from sparsemc.solvers.transient.compiled_stepping import seconds
from sparsemc.solvers.transient.methods import uniformization
from sparsemc.solvers.transient.problem import Evolution, Solver, TransientProblem
from sparsemc.solvers.transient.weights import DEEPEST

NAME = "slow-decay"
#: The first time tried, in jumps. Each next one is twice the last.
_FIRST_JUMPS = 128
#: The mode is sought once a doubling of the time moves the law and its rate by less than this.
_STEADY = 1e-4
#: The share of ``rtol`` for the distance to the mode, and for the mode's own error.
_DISTANCE_SHARE, _MODE_SHARE = 0.5, 0.05
#: The mass that may be left unexplained, over ``rtol`` times the chance to leak in one jump.
_STRAY = 1e-2


@dataclass(frozen=True)
class _Early:
    """The law at ``time``, within ``relative`` in each entry but for a mass of ``absolute``."""

    time: Any
    law: Vector
    relative: float
    absolute: float


def solve(
    problem: TransientProblem, request: Request, solver: Solver, budget: float
) -> Evolution | None:
    """The readings, or ``None`` unless the chain reaches its mode within ``budget`` seconds."""
    rates = problem.rates
    if not (problem.readings and problem.leaks and isinstance(rates, SparseRates) and request.rtol):
        return None
    if partition(rates).count > 1:
        return None
    quiet, mode, before = replace(request, progress=None), None, None
    for early in _early_laws(problem, quiet, budget):
        shape = early.law / early.law.sum()
        if mode is None and before is not None and _steady(rates, before, shape):
            mode = _mode(rates, shape, problem.fastest, quiet)
            if mode is None:
                return None
        before = shape
        if mode is not None:
            found = _extend(problem, quiet, early, mode, solver)
            if found is not None and problem.excess(found, request) <= 1:
                return found
    return None


def _early_laws(problem: TransientProblem, request: Request, budget: float) -> Iterator[_Early]:
    """The law at doubling times, which are powers of 2 so that they subtract exactly."""
    assert problem.start is not None
    jump_rate = 1.0 if problem.discrete else problem.fastest
    time: Any = 2 ** round(math.log2(_FIRST_JUMPS / jump_rate))
    time = time if problem.discrete else float(time)
    early = _Early(0, problem.start, 0.0, 0.0)
    while time < problem.clock[-1] / 4 and seconds(problem, time * jump_rate) < budget:
        stretch = replace(problem.at(time - early.time), start=early.law, rewards=())
        law, relative, absolute = uniformization.law(stretch, request, DEEPEST)
        relative = SAFE * (early.relative + relative)
        if not (relative < _DISTANCE_SHARE * request.rtol and law.sum() > 0):
            return
        early = _Early(time, law, relative, SAFE * (early.absolute + absolute))
        yield early
        time *= 2


def _steady(rates: SparseRates, before: Vector, shape: Vector) -> bool:
    old, new = (float((law * rates.leak).sum()) for law in (before, shape))
    return np.abs(shape - before).sum() < _STEADY and abs(new - old) < _STEADY * new


def _mode(
    rates: SparseRates, shape: Vector, fastest: float, request: Request
) -> perron.ProvedMode | None:
    rate = float((shape * rates.leak).sum())
    goal = Goal(_MODE_SHARE * request.rtol, _STRAY * request.rtol * rate / fastest / rates.n)
    everywhere = np.ones(rates.n, bool)
    return perron.enclose_mode(rates, everywhere, int(np.argmax(shape)), rate, goal, request)


def _extend(
    problem: TransientProblem,
    request: Request,
    early: _Early,
    mode: perron.ProvedMode,
    solver: Solver,
) -> Evolution | None:
    """Solve up to the early time, and go on from there with the mode."""
    p, mass, share = mode.law, float(early.law.sum()), _DISTANCE_SHARE * request.rtol
    gap = np.abs(early.law - mass * p.x) + mass * p.error
    gap += (early.relative + 4 * UNIT_ROUNDOFF) * early.law
    beyond = np.maximum(SAFE * gap - share * mass * (p.x - p.error), 0.0)
    stray = SAFE * (beyond.sum() + early.absolute)
    first, head = problem.until(early.time)
    later = (problem.times[first:] - early.time).astype(np.float64)[:, np.newaxis]
    least, most = (mass * _decayed(problem, rate, later) for rate in (mode.above, mode.below))
    readings = [_read(problem, p, reward.vector) for reward in problem.rewards]
    reading, reading_error, size = np.transpose(readings)
    value = (least + most) / 2 * reading
    error = (most - least) / 2 * size + most * (share * size + (1 + share) * reading_error)
    # Each of a few roundings of the exponent moves the decay by that share of the exponent.
    exponent = np.minimum(mode.above * later, 750.0) * ~problem.totals
    error += 16 * UNIT_ROUNDOFF * (1 + exponent) * most * size + stray * problem.gains[first:]
    if (error > request.allowed(problem.scale_of(value)))[-1].any():
        return None
    near = solver(head, request.within(request.rtol / 4, request.atol / 4))
    return problem.joined(near, value, SAFE * error, f"{uniformization.NAME}+{p.method}")


def _decayed(problem: TransientProblem, rate: float, later: Any) -> Any:
    """What is left of the mode after each time, or for a total the sum of that over time."""
    if rate == 0:
        return np.where(problem.totals, later, 1.0)
    with np.errstate(all="ignore"):
        exponent = later * (np.log1p(-min(rate, 1 - UNIT_ROUNDOFF)) if problem.discrete else -rate)
        return np.where(problem.totals, -np.expm1(exponent) / rate, np.exp(exponent))


def _read(problem: TransientProblem, law: Solution, reward: Vector) -> tuple[float, float, float]:
    """``law @ reward``, its error, and the same for the absolute value."""
    (plus, plus_error, _), (minus, minus_error, _) = (
        law.weighted(problem.rates, np.maximum(part, 0.0)) for part in (reward, -reward)
    )
    return plus - minus, plus_error + minus_error, plus + minus
