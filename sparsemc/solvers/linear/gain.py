"""The long-run average reward of an irreducible chain, from the Poisson equation.

As ``pi Q = 0``, the gain is ``pi (r + Q h)`` for every ``h``. So it lies between the least and the
greatest entry of ``r + Q h``, and a solve that makes this vector flat gives value and proof at
once. With ``h = 0`` at a fixed state ``s``, whose rates out are ``c``, the gain is ``r_s + c h``,
and the other states have ``(-Q' + ones * c) h = r - r_s``.

The residual is compensated, which carries this to gains near 1e-25 of the largest reward. For
smaller ones, or a chain too ill-conditioned, the gain is taken from the stationary law.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from sparsemc.core.rates import Rates, SparseRates
from sparsemc.core.request import Request
from sparsemc.kernels.compensated import accumulate
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.attempts import Attempt, best_outcome
from sparsemc.solvers.linear.balance import solve_balance
from sparsemc.solvers.linear.goal import SAFE, Goal, dot
from sparsemc.solvers.linear.pinned import Pinned, rough_visits

_MOST_ROUNDS = 12
#: The share of the tolerance that a round aims at, since its residual is only recurred.
_AIM = 0.7
#: While the gain is lost in its error, it is guessed to be this share of that error.
_UNSEEN = 1e-3
#: The accuracy to which the gain of ``abs(reward)`` is found, to serve as a scale.
_SCALE_RTOL = 0.2


@dataclass(frozen=True)
class Gain:
    """The gain, a proved bound on its error, and a bias ``h`` with ``Q h`` near ``gain - r``.

    ``scale`` is the gain of the reward's absolute value, or a little less.
    """

    value: float
    error: float
    bias: Vector
    method: str
    scale: float


def solve_gain(rates: Rates, reward: Vector, request: Request) -> Gain:
    """The gain to the tolerance of ``request`` if that can be had; its bound holds regardless."""
    least, greatest = _extremes(rates, reward)
    if least == greatest:
        return Gain(least, 0.0, np.zeros(rates.n), "graph", abs(least))
    goal = Goal(request.rtol, request.atol)
    flattened = cache(partial(_from_poisson, rates, reward, request, signed=least < 0 < greatest))
    weighed = partial(_from_law, rates, reward, request)
    attempts = Attempt(None, flattened), Attempt(None, lambda: weighed(flattened().bias))

    def misses(gain: Gain) -> float:  # A miss may have any scale, so misses rank by their error.
        return 0.0 if gain.error <= goal.allowed(gain.scale) else math.inf

    return best_outcome(attempts, request, misses, lambda gain: gain.error) or flattened()


def _from_poisson(rates: Rates, reward: Vector, request: Request, *, signed: bool) -> Gain:
    poisson, scale = _Poisson(rates, request), 0.0
    if signed:
        size = poisson.solve(np.abs(reward), Goal(_SCALE_RTOL, request.atol), 0.0)
        scale = max(size.value - size.error, 0.0)
    return poisson.solve(reward, Goal(request.rtol, request.atol), scale)


def _from_law(rates: Rates, reward: Vector, request: Request, bias: Vector) -> Gain:
    magnitude = np.abs(reward) if rates.live is None else np.abs(reward) * rates.live
    law = solve_balance(rates, Goal(0.9 * request.rtol, 0.9 * request.atol, (magnitude,)), request)
    scale, error, _ = law.weighted(rates, magnitude)
    return Gain(dot(rates, law.x, reward), error, bias, law.method, scale)


def _extremes(rates: Rates, values: Vector) -> tuple[float, float]:
    live = True if rates.live is None else rates.live
    ends = -values.min(initial=math.inf, where=live), values.max(initial=-math.inf, where=live)
    least, greatest = rates.largest(np.where(np.isnan(ends), math.inf, ends))
    return -float(least), float(greatest)


def _added(high: Vector, low: Vector, step: Vector) -> tuple[Vector, Vector]:
    total = high.copy(), low.copy()
    accumulate(*total, step)
    return total


class _Poisson:
    def __init__(self, rates: Rates, request: Request) -> None:
        self._rates, self._request = rates, request
        visits = rough_visits(rates, request)
        self._pinned = Pinned(rates, rates.single(visits), request, forward=False)
        self._visited = (
            np.flatnonzero(visits > 0) if isinstance(rates, SparseRates) else slice(None)
        )
        with np.errstate(all="ignore"):  # It is only a guess, and 0 where the times overflow.
            times = visits[self._visited] / rates.exit[self._visited]
            self._rough_law = np.nan_to_num(times / rates.total(times.sum()), copy=False)

    def solve(self, reward: Vector, goal: Goal, scale: float) -> Gain:
        """Flatten ``r + Q h`` to the goal, for a gain whose size is at least ``scale``."""
        rates, pinned = self._rates, self._pinned
        high = low = zero = np.zeros(rates.n)
        flat = reward
        value, error = self._bracket(reward, 0.0)
        guess = abs(dot(rates, self._rough_law, reward[self._visited])) or _UNSEEN * error
        for _ in range(_MOST_ROUNDS):
            if error <= goal.allowed(max(abs(value), scale)):
                break
            b = pinned.rest.take(flat - rates.total(flat[pinned.state].sum()))
            allowed = min(_AIM * float(goal.allowed(max(guess, scale))), error / 4)
            step = pinned.rest.put(
                pinned.inverse.solve(b, allowed, pinned.border), np.zeros(rates.n)
            )
            with np.errstate(all="ignore"):
                trial = (step, zero) if high is zero else _added(high, low, step)
                trial_flat, slack = rates.residual(reward, *trial, forward=False)
                rounding = _extremes(rates, slack)[1]
                found = self._bracket(trial_flat, rounding)
            self._request.count(products=1)
            progress = found[1] <= error / 2
            if found[1] < error:
                (high, low), flat, (value, error) = trial, trial_flat, found
            at_rounding = 4 * rounding >= found[1] <= error
            if not progress and (at_rounding or not pinned.inverse.escalate()):
                break
            guess = abs(value) if error < abs(value) / 2 else _UNSEEN * error
        return Gain(value, error, high, pinned.inverse.method, max(abs(value), scale))

    def _bracket(self, flat: Vector, rounding: float) -> tuple[float, float]:
        least, greatest = _extremes(self._rates, flat)
        value, radius = least / 2 + greatest / 2, greatest / 2 - least / 2 + rounding
        if not math.isfinite(radius):
            return 0.0, math.inf
        return value, SAFE * radius + 3 * UNIT_ROUNDOFF * abs(value) + 2 * SMALLEST
