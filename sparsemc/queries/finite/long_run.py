"""Where a chain is in the long run, and what it earns there.

Each closed class in reach is solved by itself, and weighted by the probability of ending in it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sparsemc.core.classes import partition
from sparsemc.core.parts import ChainParts
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.core.result import Result
from sparsemc.core.rewards import INPUT_ROUNDING, reward_rates
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.queries.finite.closed import ClosedClasses, finish_law
from sparsemc.solvers.linear.balance import solve_balance
from sparsemc.solvers.linear.gain import solve_gain
from sparsemc.solvers.linear.goal import SAFE, Goal, Solution, compensated_dot_rounding
from sparsemc.solvers.linear.methods import gth


def stationary(chain: ChainParts, request: Request) -> Result:
    """The long-run average law."""
    return finish_law(chain, long_run_law(chain, request), request)


def long_run_law(chain: ChainParts, request: Request) -> Solution:
    """The law that ``stationary`` returns, with a bound on the error of each entry."""
    closed = ClosedClasses(chain)
    rates, entrywise = closed.rates, request.entrywise(closed.rates.total(chain.n_states))
    accuracy = (0.9 if closed.count == 1 else 0.45) * (request.rtol + request.atol)
    law, used = _eliminated_laws(closed, request) or _absorbing_laws(closed), []
    for c in np.flatnonzero(~(closed.sums(law.error) <= accuracy)):
        part = rates.restrict(closed.label == c)
        weights = None if entrywise else part.take(np.ones(rates.n))
        found = solve_balance(part.rates, Goal(accuracy, 0.0, (weights,)), request)
        if not rates.total(part.take(law.error).sum()) < rates.total(found.error.sum()):
            part.put(found.x, law.x)
            part.put(found.error, law.error)
            used.append(found.method)
    weights = None if entrywise else np.ones(closed.count)
    weight = closed.probabilities(Goal(accuracy, 0.0, (weights,)), request)
    share, share_error = closed.spread(weight.x), closed.spread(weight.error)
    with np.errstate(all="ignore"):
        x = share * law.x
        error = (share + share_error) * law.error + share_error * law.x + UNIT_ROUNDOFF * x
    error[closed.label >= 0] += 2 * SMALLEST
    found = Solution(x, error, _names(*used, law.method, weight.method))
    return found.widened(INPUT_ROUNDING)


def long_run_reward(chain: ChainParts, request: Request, reward: Any) -> Result:
    """The long-run average of a reward."""
    earned = reward_rates(chain, reward)
    closed = ClosedClasses(chain)
    share = 0.9 if closed.count == 1 else 0.45
    rtol, atol = share * request.rtol, share * request.atol
    gains = _gains(closed, earned, request.within(rtol, atol))
    weight = closed.probabilities(Goal(rtol, atol, (gains.scale,)), request)
    with np.errstate(all="ignore"):
        value = _exact_sum(weight.x * gains.x)
        scale = _exact_sum(weight.x * gains.scale)
        errors = (weight.x + weight.error) * gains.error + weight.error * np.abs(gains.x)
        # A signed reward's scale may be somewhat low, so its rounding is allowed for twice.
        error = SAFE * np.nan_to_num(errors, nan=np.inf).sum() + 2 * INPUT_ROUNDING * scale
    error += 2 * SMALLEST * np.count_nonzero((gains.x != 0) | (gains.error != 0))
    method = _names(gains.method, weight.method)
    return request.finish(value, error, proved=True, method=method, scale=scale)


def _exact_sum(terms: Any) -> float:
    try:
        return math.fsum(terms) if np.isfinite(terms).all() else math.nan
    except OverflowError:
        return math.nan


def _gains(closed: ClosedClasses, reward: Any, request: Request) -> Solution:
    """The gain of each closed class."""
    rates, law = closed.rates, _eliminated_laws(closed, request)
    gain, scale = np.zeros((2, closed.count))
    error = np.full(closed.count, np.inf)
    if law is not None:
        size = np.abs(reward)
        with np.errstate(all="ignore"):
            gain, scale = closed.sums(law.x * reward), closed.sums(law.x * size)
            error = SAFE * closed.sums(np.where(size > 0, law.error * size + SMALLEST, 0.0))
            error += (compensated_dot_rounding(rates) + UNIT_ROUNDOFF) * scale
    used = []
    for c in np.flatnonzero(~(error <= request.allowed(scale))):
        part = rates.restrict(closed.label == c)
        own = reward if part.rates is rates else part.take(reward)
        found = solve_gain(part.rates, own, request)
        if not error[c] < found.error:
            gain[c], error[c], scale[c] = found.value, found.error, found.scale
            used.append(found.method)
    return Solution(gain, error, _names(*used, law.method if law else "graph"), scale)


def _absorbing_laws(closed: ClosedClasses) -> Solution:
    """The laws of the classes of one state. The others' errors are inf."""
    absorbing = (closed.label >= 0) & (closed.rates.exit == 0)
    error = np.where((closed.label >= 0) & ~absorbing, np.inf, 0.0)
    return Solution(absorbing.astype(np.float64), error, "graph")


def _eliminated_laws(closed: ClosedClasses, request: Request) -> Solution | None:
    """The laws of all the classes that elimination suits, if any. The others' errors are inf."""
    rates, chosen = closed.rates, closed.label >= 0
    absorbs = rates.largest((chosen & (rates.exit == 0)).any())
    chosen &= rates.exit != 0
    if request.method == "auto" and isinstance(rates, SparseRates):
        classes = partition(rates)
        cheap = gth.cheap(classes)
        chosen &= cheap[0] if classes.count == 1 else cheap[classes.label]
    elif request.method != "gth":
        chosen[:] = False
    if not chosen.any():
        return _absorbing_laws(closed) if absorbs else None
    law = _absorbing_laws(closed)
    part = rates.assembled().restrict(chosen)
    stored = part.rates.assembled()
    factors = gth.eliminate_if_feasible(stored, partition(stored), request)
    if factors is None:
        return law if absorbs else None
    request.count(iterations=1)
    for found, whole in zip(factors.laws(), (law.x, law.error), strict=True):
        part.put(found, whole)
    return Solution(law.x, law.error, "gth")


def _names(*methods: str) -> str:
    """The distinct methods that did any solving, joined by "+"."""
    names = dict.fromkeys(name for method in methods for name in method.split("+"))
    return "+".join(name for name in names if name != "graph") or "graph"
