"""The stationary law of an irreducible chain, from its balance equations.

Fix a state ``s`` and let ``x = pi / pi_s`` on the others. Then ``-x Q' = r``, where ``Q'`` is ``Q``
without ``s`` and ``r`` holds the rates out of ``s``. That is a ``System``, whose bound
is the residual weighted by the time to come back to ``s``; so ``s`` should be a likely state.
The first guess comes from ``pi' (-Q' + ones * r) = r``, which holds for ``pi'`` on the others
since ``pi_s = 1 - sum(pi')``, and is well conditioned whichever state was fixed.
"""

from __future__ import annotations

import math

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.linear.goal import SAFE, Goal, Solution
from sparsemc.solvers.linear.pinned import Pinned, rough_visits
from sparsemc.solvers.linear.system import System

#: The fixed state is exchanged if it is visited less than this share as often as another.
_LIKELY = 0.02
_MOST_EXCHANGES = 3
#: The residual of the first guess, over the mean flow of a state: enough to rank the states.
_ROUGH = 1e-3


def solve_balance(rates: Rates, goal: Goal, request: Request) -> Solution:
    """The law, with errors that meet ``goal`` if they can."""
    pinned, guess = _pin_likely_state(rates, request)
    rest = pinned.rest
    ones = rest.take(np.ones(rates.n))
    # Normalising adds the relative error of the total to that of each entry.
    inner = Goal(goal.rtol / 2.5, goal.atol / 2.5, (*goal.weights_on(rest), ones))
    system = System(rest.rates, request, forward=True, pinned=pinned.inverse)
    found = system.solve(pinned.border, inner, guess).widened(rates.exit_rounding)
    total, total_error, _ = found.weighted(rest.rates, ones)
    total += 1.0
    with np.errstate(all="ignore"):
        law = rest.put(found.x, pinned.state.astype(np.float64)) / total
        error = rest.put(found.error, np.zeros(rates.n)) + law * (
            total_error + 3 * UNIT_ROUNDOFF * total
        )
        error = SAFE * error / (total - total_error) + SMALLEST
    if not total > total_error:
        law, error = np.nan_to_num(law), np.full(rates.n, math.inf)
    return Solution(law, error, found.method)


def _pin_likely_state(rates: Rates, request: Request) -> tuple[Pinned, Vector | None]:
    """The pinned system, and a guess of its solution."""
    state = rates.single(rough_visits(rates, request))
    for _ in range(_MOST_EXCHANGES):
        pinned = Pinned(rates, state, request, forward=True)
        rest, border = pinned.rest.rates, pinned.border
        allowed = _ROUGH * rates.total(border.sum()) / rates.total(rates.n)
        law = np.maximum(pinned.inverse.solve(border, allowed, border), 0.0)
        visits = pinned.rest.put(law * rest.exit, np.zeros(rates.n))
        returns = rates.total((law * rest.leak).sum())
        most = rates.largest(visits.max(initial=0.0))
        if most == 0:
            break
        if returns >= _LIKELY * most:
            return pinned, law * (rates.total(border.sum()) / returns)
        state = rates.single(visits)
    return pinned, None
