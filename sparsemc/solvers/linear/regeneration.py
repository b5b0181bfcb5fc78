"""Solve a system that leaks very slowly, by cutting its paths at their returns to one state.

With a mean time of 1e12 jumps, ``-Q`` is nearly singular. Without a state ``s`` that is visited
often, it is not. Let ``u`` be the total of ``b`` until ``s`` or the leak is reached, ``p`` the
probability that the leak comes first, and ``v`` that ``s`` does. With ``r`` the rates out of ``s``,

    x_s = (b_s + r u) / (leak_s + r p),        x = u + x_s v.

For rows, ``u`` and ``v`` are the times spent in each state from ``b`` and from ``r``, and the
denominator is ``leak_s + v leak``. All terms are nonnegative, so relative errors simply add.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.linear.goal import SAFE, Goal, Solution

Solver = Callable[[Vector, Goal], Solution]


class Regeneration:
    """The system cut at ``state``. ``solver_for`` gives a solver of the remaining states."""

    def __init__(
        self, rates: Rates, state: Mask, solver_for: Callable[[Rates], Solver], *, forward: bool
    ) -> None:
        self._rates, self._state, self._forward = rates, state, forward
        self._rest = rates.restrict(~state)
        self._solve = solver_for(self._rest.rates)
        one = state.astype(float)
        # What the state's own equation reads from the rest, and what it feeds to the rest.
        self._reads = self._rest.take(rates.flow(one, forward=not forward))
        self._feeds = self._rest.take(rates.flow(one, forward=forward))
        self._rounding = max(rates.rounding(forward=False), rates.exit_rounding)

    def solve(self, b: Vector, goal: Goal) -> Solution:
        rest, state, inner = self._rest, self._state, self._rest.rates
        wanted = tuple(None if weights is None else rest.take(weights) for weights in goal.weights)
        rtol, leak = (goal.rtol or 1e-10) / 5, rest.take(self._rates.leak)
        u = self._solve(rest.take(b), Goal(rtol, 0.0, (self._reads, *wanted)))
        if self._forward:
            v = self._solve(self._feeds, Goal(rtol, 0.0, (leak, *wanted)))
            lost, lost_error, _ = v.weighted(inner, leak)
        else:
            v = self._solve(self._feeds, Goal(rtol, 0.0, wanted))
            p = self._solve(leak, Goal(rtol, 0.0, (self._reads,)))
            lost, lost_error, _ = p.weighted(inner, self._reads)
        gained, gained_error, _ = u.weighted(inner, self._reads)
        gained += self._rates.total(b[state].sum())
        lost += self._rates.total(self._rates.leak[state].sum())
        x, error = np.zeros(b.size), np.full(b.size, math.inf)
        if lost > lost_error:
            with np.errstate(all="ignore"):
                here = np.divide(gained, lost)
                spread = gained_error + (here + SMALLEST) * lost_error + SMALLEST
                here_error = SAFE * spread / (lost - lost_error) + 2 * SMALLEST
                x = rest.put(u.x + here * v.x, np.where(state, here, 0.0))
                spread = u.error + here * v.error + here_error * (v.x + v.error) + 2 * SMALLEST
                error = rest.put(SAFE * spread, np.where(state, here_error, 0.0))
        # The rates in and out of the state and the leak were rounded, four times in all.
        return Solution(x, error, u.method).widened(4 * self._rounding + 5 * UNIT_ROUNDOFF)
