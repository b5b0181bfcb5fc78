"""Rewards on a policy's chain, by the engine, with the rounding of the chain allowed for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rates import Part, Rates
from sparsemc.core.request import Request
from sparsemc.core.result import Result
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.queries.long_run import long_run_reward, stationary
from sparsemc.reliability.figures import bounded, drift
from sparsemc.reliability.repairable.compiled import Compiled
from sparsemc.reliability.repairable.names import Names
from sparsemc.solvers.linear.goal import Goal
from sparsemc.solvers.linear.system import System
from sparsemc.solvers.transient.evolve import evolve

#: The rounding of a law's weights, and of a product and a sum with them.
SUM_ROUNDING = 8 * UNIT_ROUNDOFF
#: The engine's share of the tolerance. The rest is for the rounding of the chain.
_SHARE = 0.25
#: Entries of the reward vectors that one pass over time reads.
_PASS_ENTRIES = 2**24
#: Up to this many rewards get a long-run solve each. More are read off the long-run law.
_SOLVED_SINGLY = 32


def best_effort(question: Callable[..., Result], request: Request, *arguments: Any) -> Result:
    """The engine's answer. Whether it is good enough is decided with the model's own result."""
    try:
        found = question(*arguments, rtol=_SHARE * request.rtol, atol=_SHARE * request.atol)
    except ConvergenceError as missed:
        found = missed.result
    request.count(iterations=found.stats["iterations"], products=found.stats["products"])
    return found


def law_rounding(compiled: Compiled) -> float:
    """The relative error of each long-run probability, by the Markov chain tree theorem."""
    return (4.01 * np.count_nonzero(~compiled.critical) + 1) * compiled.rounding


def long_run_gain(compiled: Compiled, request: Request) -> tuple[Bounded, Any]:
    """The gain per unit time, and the size against which it is judged."""
    found = best_effort(long_run_reward, request, compiled.chain, compiled.gain)
    size = compiled.process.turnover(found.value)
    return bounded(found, law_rounding(compiled) * size), size


def gain_up_to(compiled: Compiled, t: Vector, request: Request) -> tuple[Bounded, Vector]:
    """The gain up to each time, equation (5.4), and the size against which it is judged."""
    process = compiled.process
    first = Bounded(compiled.entry_tolls[0]).weighted(process.start)
    total = up_to(compiled, sp.csc_array(compiled.gain[:, None]), t, request)[:, 0] - first
    size = process.turnover(total.value, t)
    return total.widened(input_error=compiled.rounding * size), size


def up_to(compiled: Compiled, rewards: Any, t: Vector, request: Request) -> Bounded:
    """The total of each column of a sparse matrix of ``rewards``, with a row for each time."""
    rewards, rates = sp.csc_array(rewards), compiled.rates
    used = np.flatnonzero(np.diff(rewards.indptr))
    inner = request.within(_SHARE * request.rtol, _SHARE * request.atol)
    value, error, proved = *np.zeros((2, t.size, rewards.shape[1])), True
    width = max(_PASS_ENTRIES // rates.n, 1)
    for first in range(0, used.size, width):
        columns = used[first : first + width]
        vectors = list(rewards[:, columns].T.toarray())
        found = evolve(rates, compiled.start, t, inner, totals=vectors)
        value[:, columns], error[:, columns] = found.value, found.error
        proved &= found.proved
    moved = drift(compiled.rounding, compiled.process.fastest, t) + compiled.rounding
    return Bounded(value, error, np.outer(moved * t, _heights(rewards, compiled)), proved)


def per_unit_time(compiled: Compiled, rewards: Any, request: Request) -> tuple[Bounded, Vector]:
    """The long-run rate of each nonnegative column, and the size against which it is judged."""
    rewards = sp.csc_array(rewards)
    used = np.flatnonzero(np.diff(rewards.indptr))
    if used.size > _SOLVED_SINGLY:
        law, heights = best_effort(stationary, request, compiled.chain), _heights(rewards, compiled)
        rates = Bounded(law.value, proved=law.proved).weighted(rewards.T)
        rates, size = rates.widened(law.error * heights), heights
    else:
        rates = Bounded.of(np.zeros(rewards.shape[1]))
        for k in used:
            column = rewards[:, [k]].toarray().ravel()
            found = best_effort(long_run_reward, request, compiled.chain, column)
            rates.value[k], rates.error[k] = found.value, found.error
            rates = replace(rates, proved=rates.proved and found.proved)
        size = rates.value
    return replace(rates, input_error=law_rounding(compiled) * (rates.value + rates.error)), size


def _heights(rewards: sp.csc_array, compiled: Compiled) -> Vector:
    """The greatest size of each reward in a state that is not critical."""
    return abs(rewards[~compiled.critical]).max(axis=0).toarray().ravel()


def first_failures(
    life: Rates, failing: sp.csr_array, starts: sp.csr_array, states: Names
) -> Vector:
    """The law of the next failure's type from each row of ``starts``, under the rates ``life``."""
    part = mortal_part(life, starts.sum(axis=0) > 0, states)
    system, goal = System(part.rates, Request(), forward=False), Goal(1e-12, 1e-18)
    starts, failing = starts[:, part.keep], failing[part.keep].tocsc()
    columns = (failing[:, [j]].toarray().ravel() for j in range(failing.shape[1]))
    rows = np.column_stack([starts @ system.solve(b, goal).x for b in columns]).clip(min=0)
    return rows / rows.sum(axis=1, keepdims=True)


def mortal_part(rates: Rates, starts: Mask, states: Names) -> Part:
    """What ``starts`` lead to, among levels of working states. All of it must lead to a leak."""
    reached = rates.reachable(starts, forward=True)
    immortal = reached & ~rates.reachable(rates.leak > 0, forward=False)
    if immortal.any():
        raise ModelError(
            f"Under this policy the failure may never come, once the system is in "
            f"{states.phrase(np.argmax(immortal) % states.size)}. Ask for failure_count instead."
        )
    return rates.restrict(reached)
