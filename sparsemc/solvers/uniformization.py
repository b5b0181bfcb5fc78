"""Uniformization: ``exp(Q t) = sum(Poisson(k; q t) P**k)`` with ``P = I + Q / q``.

A DTMC is the case of one weight, at ``k = t``. Nothing is subtracted, so rounding is relative in
every entry, and tiny values keep their digits. The error has three parts:

- the weight outside the Poisson window, times the most that the answer can be;
- rounding, which is about ``k`` times that of one step;
- after an early stop, the width of an interval that holds all later terms. A single reward is
  iterated backwards, and since ``P`` averages, no later iterate leaves the span of this one.
  Forwards, later terms are bounded by the mass that is left.

The cost is about ``q t + 7 sqrt(q t)`` products, for any number of times.

References
----------
Jensen (1953), Markoff chains as an aid in the study of Markoff processes, Skand. Aktuarietidskr. 36.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sparsemc.core.request import Request
from sparsemc.core.rewards import INPUT_ROUNDING
from sparsemc.kernels.arrays import UNIT, Vector
from sparsemc.solvers.horizon import UNDERFLOW, Evolution, Horizon
from sparsemc.solvers.stepping import Stepper
from sparsemc.solvers.weights import DEEPEST, HEADROOM, Windows, first_depth

NAME = "uniformization"
#: More steps than this are never taken: their readings alone would fill hundreds of megabytes.
MOST_STEPS = 2e7
#: Where the end is out of reach, an early stop is awaited for this much work, or so many steps.
_PATIENT_WORK, _PATIENT_STEPS = 2e10, 200_000
#: Two tails are left out, and normalising what remains adds as much again.
_TAILS = 5


def solve(horizon: Horizon, request: Request, most_steps: float = math.inf) -> Evolution:
    """The best answer that ``most_steps`` products give."""
    depth = first_depth(horizon, request)
    reachable = within_reach(horizon, request)
    most_steps = min(most_steps, math.inf if reachable else patience(horizon))
    stepper = None
    while True:
        windows = Windows(horizon, depth)
        last = min(float(windows.right[-1]), most_steps)
        if horizon.readings:
            stepper = stepper or _stepper(horizon, request, last)
            found = _readings(stepper, windows, last, request)
        else:
            stepper = _stepper(horizon, request, last)
            found = _vectors(stepper, windows, last, request)
        if horizon.excess(found, request) <= 1 or windows.tail == 0:
            return found
        lacking = _lacking_depth(horizon, found, windows, request)
        if lacking <= 0 or most_steps < windows.right[-1]:
            return found
        depth = min(depth + lacking, DEEPEST)


def within_reach(horizon: Horizon, request: Request) -> bool:
    """Whether the steps to the last time are few enough, both to take and for their rounding."""
    rounding = horizon.jumps * (horizon.rates.rounding(forward=False) + 4 * UNIT)
    hopeless = rounding > request.rtol and rounding * UNDERFLOW ** (1 / 20) > request.atol
    short = horizon.jumps <= patience(horizon)
    return short or (horizon.jumps <= MOST_STEPS and not hopeless)


def patience(horizon: Horizon) -> float:
    """The steps to spend on an attempt that may come to nothing."""
    return float(min(max(_PATIENT_WORK // horizon.rates.work, 1000), _PATIENT_STEPS))


def can_flatten(horizon: Horizon) -> bool:
    """Whether the iteration runs backwards, and can stop once its iterate is flat."""
    return len(horizon.rewards) == 1


def _stepper(horizon: Horizon, request: Request, steps: float) -> Stepper:
    return Stepper(horizon, request, forward=not can_flatten(horizon))


def _lacking_depth(horizon: Horizon, found: Evolution, windows: Windows, request: Request) -> float:
    """How much deeper the windows must be for the tails to fit the tolerance."""
    tails = _TAILS * windows.tail * horizon.mass * horizon.gains
    with np.errstate(over="ignore"):
        excess = np.max(np.minimum(tails, 1e300) / horizon.allowed(found.scale, request))
    excess = float(horizon.rates.largest(excess))
    return math.log(8 * excess) if excess > 1 / 4 else 0.0


def _rounding(stepper: Stepper, windows: Windows) -> Vector:
    """The relative rounding error at each time.

    The diagonal of ``P`` has an absolute error ``d``. That is a relative error of at most
    ``d / min(diag(P))`` in each step, and also moves ``exp(Q t)`` by a factor within
    ``exp(d q t)``; whichever is less holds.
    """
    horizon = stepper.horizon
    steps = np.minimum(windows.right, stepper.steps)
    if horizon.discrete:
        diagonal = INPUT_ROUNDING * steps
    else:
        least = 1 - 1 / HEADROOM
        diagonal = (horizon.rates.exit_rounding + UNIT) * np.minimum(steps / least, 2 * windows.ups)
    weights = np.where(windows.left <= stepper.steps, windows.rounding, 0.0)
    return np.expm1(steps * stepper.rounding + diagonal + weights + stepper.reading_rounding)


def _later_terms(stepper: Stepper) -> tuple[Vector, Vector, Vector]:
    """The middle and half width of what later readings can be, and the most they can total."""
    horizon = stepper.horizon
    if stepper.forward:
        mass = stepper.norm()
        most = mass * horizon.ceilings if mass else np.zeros(horizon.ceilings.size)
        return np.zeros(horizon.heights.size), mass * horizon.heights, most
    least, greatest = stepper.span()
    if horizon.leaks:
        return np.zeros(1), np.array([horizon.mass * greatest]), horizon.mass * horizon.ceilings
    middle, half = least / 2 + greatest / 2, greatest / 2 - least / 2
    return np.array([horizon.mass * middle]), np.array([horizon.mass * half]), horizon.ceilings


def _cut_short(stepper: Stepper, windows: Windows, earned: Vector) -> tuple[Any, Any]:
    """Readings and their errors if every later term is taken as the middle of its interval.

    ``earned`` is the sum of the terms so far. The values are right for the times whose windows
    have not begun, and the errors for all.
    """
    horizon = stepper.horizon
    middle, half, most = _later_terms(stepper)
    times, done = horizon.clock[:, np.newaxis], (stepper.steps + 1) / windows.rate
    with np.errstate(over="ignore"):
        total = earned / windows.rate + np.maximum(times - done, 0.0) * middle
        value = np.where(horizon.totals, total, middle)
        error = np.where(horizon.totals, np.minimum(times * half, most), half)
    return value, np.where(windows.right[:, np.newaxis] > stepper.steps, error, 0.0)


def _readings(stepper: Stepper, windows: Windows, last: float, request: Request) -> Evolution:
    horizon = stepper.horizon
    earned = stepper.records.sum(axis=0)
    while stepper.steps < last:
        stepper.advance(last)
        earned += stepper.newest_records.sum(axis=0)
        value, error = _cut_short(stepper, windows, earned)
        if (error <= horizon.allowed(horizon.scale_of(value), request) / 4).all():
            break
    value, error = _cut_short(stepper, windows, earned)
    if begun := int(np.count_nonzero(np.minimum.accumulate(windows.left[::-1]) <= stepper.steps)):
        missing = max(int(windows.right[begun - 1]) - stepper.steps, 0)
        series = np.vstack([stepper.records, np.tile(_later_terms(stepper)[0], (missing, 1))])
        value[:begun] = windows.weigh(series, horizon.totals, begun)
    scale = horizon.scale_of(value)
    with np.errstate(over="ignore", invalid="ignore"):  # A total may exceed the largest double.
        error += _TAILS * windows.tail * horizon.mass * horizon.gains
        error += _rounding(stepper, windows)[:, np.newaxis] * (scale + error)
    return Evolution(value, error, scale, NAME)


def _vectors(stepper: Stepper, windows: Windows, last: float, request: Request) -> Evolution:
    horizon = stepper.horizon
    column = np.s_[:] if stepper.forward else np.s_[:, np.newaxis]
    reach = horizon.clock if horizon.totals.any() else np.ones(horizon.clock.size)
    tails = _TAILS * windows.tail * horizon.mass * horizon.gains
    drained = max(float(np.min(tails)), request.atol / 8 * horizon.discrete) / float(reach[-1])
    value = stepper.weighted_sums(
        windows, last, lambda: horizon.leaks and stepper.norm() <= drained
    )
    error = tails + np.where(windows.right > stepper.steps, stepper.norm() * reach, 0.0)[column]
    if horizon.totals.any():  # Times out of reach lack their early terms too.
        error = np.where(windows.right[column] > last, np.maximum(error, horizon.gains), error)
    scale, rounding = horizon.scale_of(value), _rounding(stepper, windows)
    entrywise = None
    if stepper.forward:
        least = -horizon.rates.largest(-value.min(axis=1, initial=np.inf))
        entrywise = rounding + np.minimum(error, 1.0) / np.maximum(least, UNDERFLOW)
    return Evolution(
        value, error + rounding[column] * (scale + error), scale, NAME, True, entrywise
    )
