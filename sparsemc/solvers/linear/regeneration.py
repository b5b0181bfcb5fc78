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
from functools import partial

import numpy as np

from sparsemc.core.rates import Part, Rates
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.linear.goal import SAFE, Goal, Solution


class Regeneration:
    """The system cut at ``state``. ``solve`` is that of a ``System`` of columns on the ``rest``."""

    def __init__(
        self, rates: Rates, state: Mask, rest: Part, solve: Callable[..., Solution]
    ) -> None:
        self._rates, self._state, self._rest, self._solve = rates, state, rest, solve
        self._out = rest.take(rates.flow(state.astype(float), forward=True))
        self._into = rest.take(rates.flow(state.astype(float), forward=False))
        self._rounding = max(rates.rounding(forward=False), rates.exit_rounding)

    def solve(self, b: Vector, goal: Goal, *, forward: bool) -> Solution:
        rest, state, inner = self._rest, self._state, self._rest.rates
        solve = partial(self._solve, transposed=forward)
        # What the state's own equation reads from the rest, and what it feeds to the rest.
        reads, feeds = (self._into, self._out) if forward else (self._out, self._into)
        wanted = goal.weights_on(rest)
        rtol, leak = (goal.rtol or 1e-10) / 5, rest.take(self._rates.leak)
        u = solve(rest.take(b), Goal(rtol, 0.0, (reads, *wanted)))
        if forward:
            v = solve(feeds, Goal(rtol, 0.0, (leak, *wanted)))
            lost, lost_error, _ = v.weighted(inner, leak)
        else:
            v = solve(feeds, Goal(rtol, 0.0, wanted))
            lost, lost_error, _ = solve(leak, Goal(rtol, 0.0, (reads,))).weighted(inner, reads)
        gained, gained_error, _ = u.weighted(inner, reads)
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
