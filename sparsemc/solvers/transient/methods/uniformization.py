"""Uniformization: ``exp(Q t) = sum(Poisson(k; q t) P**k)`` with ``P = I + Q / q``.

A DTMC is the case of one weight, at ``k = t``. Nothing is subtracted, so rounding is relative in
every entry, and tiny values keep their digits. The error has four parts:

- the weight outside the Poisson window, times the most that the answer can be;
- rounding, which is about ``k`` times that of one step;
- underflow, which is about ``k`` times the least double, times the most that the answer can be;
- after an early stop, the width of an interval that holds all later terms. A single reward is
  iterated backwards, and since ``P`` averages, no later iterate leaves the span of this one.
  Forwards, later terms are bounded by the mass that is left.

The cost is about ``q t + 7 sqrt(q t)`` products, for any number of times.

References
----------
Jensen (1953), Markoff chains as an aid in the study of Markoff processes, Scand. Actuar. J. 36.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.core.rewards import INPUT_ROUNDING
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.transient.compiled_stepping import (
    BEGUN,
    SlicedStepper,
    has_hub,
    seconds,
    stepper_for,
)
from sparsemc.solvers.transient.problem import Evolution, TransientProblem
from sparsemc.solvers.transient.stepping import Stepper, careful_rounding
from sparsemc.solvers.transient.weights import DEEPEST, HEADROOM, Windows, first_depth

NAME = "uniformization"
#: More steps than this are never taken: their readings alone would fill hundreds of megabytes.
MOST_STEPS = 2e7
#: Where the end is out of reach, an early stop is awaited for this much work, or so many steps.
_TRIAL_WORK, _MOST_TRIAL_STEPS = 4e9, 50_000
#: An early stop is awaited for this share of a rival method's steps, and at least so many.
_TRIAL_SHARE, _LEAST_TRIAL = 0.03, 64.0
#: Under a limit on products, it is awaited for no more than this share of those that are left.
_BUDGET_SHARE = 0.25
#: Two tails are left out, and normalising what remains adds as much again.
_TAILS = 5


@dataclass(frozen=True)
class _Limits:
    """Go on past ``trial`` steps only while the end or an early stop is in sight by ``most``.

    Neither holds while the answer looks like less than ``alone_below`` of the most it could be.
    With ``keep``, the steps so far are left for the next attempt.
    """

    trial: float = math.inf
    most: float = math.inf
    alone_below: float = 0.0
    keep: bool = False


def solve(problem: TransientProblem, request: Request) -> Evolution:
    """The answer. Where the last time is out of reach, only an early stop gives a good one."""
    if forecast_steps(problem, request) < math.inf:
        return _solve(problem, request, _Limits())
    return _solve(problem, request, _Limits(_trial_steps(problem), 10 * _trial_steps(problem)))


def if_flat(
    problem: TransientProblem, request: Request, rival: float, alone_below: float
) -> Evolution | None:
    """The answer, if an early stop gives it in fewer than ``rival`` steps.

    The rival fails on an answer of less than ``alone_below`` times the most that it could be.
    """
    if not problem.single_reading or rival < 4 * _LEAST_TRIAL:
        return None
    longest, left = _trial_steps(problem), request.products_left
    trial = min(max(rival * _TRIAL_SHARE, _LEAST_TRIAL), longest, _BUDGET_SHARE * left)
    most = min(rival, 10 * longest, left)
    found = _solve(problem, request, _Limits(trial, most, alone_below, keep=True))
    return found if problem.excess(found, request) <= 1 else None


def law(problem: TransientProblem, request: Request, depth: float) -> tuple[Vector, float, float]:
    """The law at one time, the relative error of each entry, and the mass that may be amiss."""
    windows = Windows(problem, depth)
    last = float(windows.right[-1])
    stepper = stepper_for(problem, request, last, forward=True)
    value = stepper.weighted_sums(windows, last, None)[0]
    tails = _TAILS * windows.tail * problem.mass + UNDERFLOW + stepper.underflow(windows)[0]
    return value, float(_rounding(stepper, windows)[0]), tails


def forecast_steps(problem: TransientProblem, request: Request) -> float:
    """The steps to the last time; infinite if they are too many, or would round too much."""
    steps = problem.jumps
    if not problem.discrete:
        depth = first_depth(problem, request)
        steps = HEADROOM * steps + math.sqrt(2 * depth * steps) + depth / 3
    each = problem.rates.rounding(forward=False)
    each = careful_rounding(each) if has_hub(problem, each) else each + 4 * UNIT_ROUNDOFF
    hopeless = steps > MOST_STEPS or steps * each > max(request.rtol, request.atol * 1e6)
    return math.inf if hopeless and steps > _trial_steps(problem) else steps


def forecast_seconds(problem: TransientProblem, request: Request) -> float:
    """The time that those steps take."""
    return seconds(problem, forecast_steps(problem, request))


def _trial_steps(problem: TransientProblem) -> float:
    """The steps to spend on an attempt that may come to nothing."""
    return float(min(max(_TRIAL_WORK // problem.rates.work, 1000), _MOST_TRIAL_STEPS))


def _solve(problem: TransientProblem, request: Request, limits: _Limits) -> Evolution:
    depth, stepper = first_depth(problem, request), None
    while True:
        windows = Windows(problem, depth)
        last = float(windows.right[-1])
        if stepper is None or not problem.readings:
            forward = len(problem.rewards) != 1
            stepper = stepper_for(problem, request, min(last, limits.most), forward=forward)
        if problem.readings:
            found = _readings(stepper, windows, request, limits)
            if limits.keep and isinstance(stepper, SlicedStepper):
                problem.cache[problem.rates, BEGUN] = stepper
        else:
            until = last if last <= limits.most else limits.trial
            found = _vectors(stepper, windows, request, until)
        if problem.excess(found, request) <= 1 or windows.tail == 0:
            return found
        lacking = _lacking_depth(problem, found, windows, request)
        if lacking <= 0 or (last > limits.most and not problem.readings):
            return found
        depth = min(depth + lacking, DEEPEST)


def _tails(problem: TransientProblem, windows: Windows) -> Any:
    """The most that the weight outside the windows can add to each answer."""
    return _TAILS * windows.tail * problem.mass * problem.gains


def _lacking_depth(
    problem: TransientProblem, found: Evolution, windows: Windows, request: Request
) -> float:
    """How much deeper the windows must be for the tails to fit the tolerance."""
    with np.errstate(over="ignore"):
        ratios = np.minimum(_tails(problem, windows), 1e300) / request.allowed(found.scale)
    excess = float(problem.rates.largest(np.max(ratios, initial=0.0)))
    if not excess > 1 / 4:
        return 0.0
    return DEEPEST if problem.rates.largest((found.scale == 0).any()) else math.log(8 * excess)


def _rounding(stepper: Stepper, windows: Windows) -> Vector:
    """The relative rounding error at each time.

    The diagonal of ``P`` has an absolute error ``d``. That is a relative error of at most
    ``d / min(diag(P))`` in each step, and also moves ``exp(Q t)`` by a factor within
    ``exp(d q t)``; whichever is less holds.
    """
    problem = stepper.problem
    steps = np.minimum(windows.right, stepper.steps)
    if problem.discrete:
        diagonal = INPUT_ROUNDING * steps
    else:
        least, each = 1 - 1 / HEADROOM, problem.rates.exit_rounding + UNIT_ROUNDOFF
        diagonal = each * np.minimum(steps / least, 2 * windows.ups)
    weights = np.where(windows.left <= stepper.steps, windows.rounding, 0.0)
    return np.expm1(steps * stepper.rounding + diagonal + weights + stepper.reading_rounding)


def _later_terms(stepper: Stepper) -> tuple[Vector, Vector, Vector]:
    """The middle and half width of what later readings can be, and the most they can total."""
    problem = stepper.problem
    if stepper.forward:
        mass = stepper.norm()
        most = mass * problem.ceilings if mass else np.zeros(problem.ceilings.size)
        return np.zeros(problem.heights.size), mass * problem.heights, most
    least, greatest = stepper.span()
    if problem.leaks:
        return np.zeros(1), np.array([problem.mass * greatest]), problem.mass * problem.ceilings
    middle, half = least / 2 + greatest / 2, greatest / 2 - least / 2
    return np.array([problem.mass * middle]), np.array([problem.mass * half]), problem.ceilings


def _cut_short(stepper: Stepper, windows: Windows, earned: Vector) -> tuple[Any, Any]:
    """Readings and their errors if every later term is taken as the middle of its interval.

    ``earned`` is the sum of the terms so far. The values are right for the times whose windows
    have not begun, and the errors for all.
    """
    problem = stepper.problem
    middle, half, most = _later_terms(stepper)
    times, done = problem.clock[:, np.newaxis], (stepper.steps + 1) / windows.rate
    with np.errstate(over="ignore"):
        total = earned / windows.rate + np.maximum(times - done, 0.0) * middle
        value = np.where(problem.totals, total, middle)
        error = np.where(problem.totals, np.minimum(times * half, most), half)
    return value, np.where(windows.right[:, np.newaxis] > stepper.steps, error, 0.0)


def _readings(stepper: Stepper, windows: Windows, request: Request, limits: _Limits) -> Evolution:
    problem, last = stepper.problem, float(windows.right[-1])
    earned, gap = stepper.records.sum(axis=0), math.inf
    while stepper.steps < last:
        began, gap_before = stepper.steps, gap
        stepper.advance(last)
        earned += stepper.newest_records.sum(axis=0)
        value, error = _cut_short(stepper, windows, earned)
        with np.errstate(all="ignore"):
            gap = np.log(np.max(4 * error / request.allowed(problem.scale_of(value))))
            shrinking = (gap_before - gap) / (stepper.steps - began)
            in_sight = last <= limits.most or 0 < gap < shrinking * (limits.most - stepper.steps)
        if gap <= 0:  # Flat, unless a time whose window has begun has a smaller value than thought.
            found = _weighed(stepper, windows, earned)
            if (2 * error <= request.allowed(found.scale)).all():
                return found
        elif not (stepper.steps < limits.trial or in_sight or _looks_below(stepper, limits)):
            break
    return _weighed(stepper, windows, earned)


def _looks_below(stepper: Stepper, limits: _Limits) -> bool:
    """Whether the terms have levelled off at an answer that is too small for the rival method."""
    problem, terms = stepper.problem, stepper.newest_records[:, 0]
    least = limits.alone_below * problem.mass * problem.gains[-1, 0]
    return 0 < terms[-1] < 2 * terms[0] and float(terms[-1]) * float(problem.spans[-1, 0]) < least


def _weighed(stepper: Stepper, windows: Windows, earned: Vector) -> Evolution:
    problem = stepper.problem
    value, error = _cut_short(stepper, windows, earned)
    if begun := int(np.count_nonzero(np.minimum.accumulate(windows.left[::-1]) <= stepper.steps)):
        missing = max(int(windows.right[begun - 1]) - stepper.steps, 0)
        series = np.vstack([stepper.records, np.tile(_later_terms(stepper)[0], (missing, 1))])
        value[:begun] = windows.weigh(series, problem.totals, begun)
    scale = problem.scale_of(value)
    with np.errstate(over="ignore", invalid="ignore"):  # A total may exceed the largest double.
        error += _tails(problem, windows) + stepper.underflow(windows)
        error += _rounding(stepper, windows)[:, np.newaxis] * (scale + error)
    return Evolution(value, error, scale, NAME)


def _vectors(stepper: Stepper, windows: Windows, request: Request, last: float) -> Evolution:
    problem = stepper.problem
    column = np.s_[:] if stepper.forward else np.s_[:, np.newaxis]
    reach = problem.clock if problem.totals.any() else np.ones(problem.clock.size)
    tails = _tails(problem, windows)
    drained = max(float(np.min(tails)), request.atol / 8 * problem.discrete) / float(reach[-1])
    stop = (lambda: stepper.norm() <= drained) if problem.leaks else None
    value = stepper.weighted_sums(windows, last, stop)
    error = tails + np.where(windows.right > stepper.steps, stepper.norm() * reach, 0.0)[column]
    error += stepper.underflow(windows)
    scale, rounding = problem.scale_of(value), _rounding(stepper, windows)
    entrywise = rounding + problem.in_each_entry(value, error) if stepper.forward else None
    error = error + rounding[column] * (scale + error)
    return Evolution(value, error, scale, NAME, True, entrywise)
