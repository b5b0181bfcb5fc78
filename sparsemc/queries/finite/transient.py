"""Questions over a finite horizon: laws and rewards at given times, and totals up to them."""

from __future__ import annotations

import math
import numbers
import operator
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core import memory, selection
from sparsemc.core.answers.axes import Axes
from sparsemc.core.parts import ChainParts
from sparsemc.core.rates import Part
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.core.result import Result
from sparsemc.core.rewards import reward_rates
from sparsemc.core.validation import real_array
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.numerics.arrays import Mask
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.transient.evolve import evolve, require_room
from sparsemc.solvers.transient.problem import Evolution
from sparsemc.solvers.transient.shortcuts.steady_state_detection import ProvedLaw

#: Over this many jumps, a search for the states that can reach a target costs next to nothing.
_LONG = 1e6
#: The bytes that checking one time takes, and the copies of an answer on all states at its peak.
_TIME_BYTES, _COPIES = 40, 6


def law_at(chain: ChainParts, request: Request, t: Any) -> Result:
    """The law at each time."""
    times = checked_times(chain, t)
    start = selection.initial_law(chain)
    found = evolve(chain.rates, start, times.ravel(), request, **_nature(chain))
    if found.entrywise is not None:
        request.stats["entrywise"] = float(found.entrywise.max(initial=0.0))
    return _finish(found, times, request)


def reward_at(chain: ChainParts, request: Request, reward: Any, t: Any) -> Result:
    """The mean of a state reward at each time."""
    times = checked_times(chain, t)
    earned = reward_rates(chain, reward, with_jumps=False)
    start = selection.initial_law(chain)
    found = evolve(chain.rates, start, times.ravel(), request, rewards=[earned], **_nature(chain))
    return _finish(_only_column(found), times, request)


def reward_up_to(chain: ChainParts, reward: Any, t: Any, target: Any, request: Request) -> Result:
    """The mean reward earned up to time ``t``, or until ``target`` is entered if that is first."""
    times = checked_times(chain, t)
    earned, start = reward_rates(chain, reward), selection.initial_law(chain)
    rates, part = chain.rates, None
    if target is not None:
        part = rates.restrict(~selection.state_set(chain, target, "target"))
        rates, earned, start = part.rates, part.take(earned), part.take(start)
    found = evolve(rates, start, times.ravel(), request, totals=[earned], **_nature(chain, part))
    return _finish(_only_column(found), times, request)


def hitting_within(
    chain: ChainParts, goal: Mask, avoid: Any, t: Any, all_states: bool, request: Request
) -> Result:
    """The probability of entering ``goal`` by time ``t`` without entering ``avoid`` before.

    It is the total of the flow into ``goal`` from the other states. Unlike one minus a
    survival probability, that keeps its digits however small it is.
    """
    times = checked_times(chain, t, "within")
    moving = ~goal if avoid is None else ~(goal | selection.state_set(chain, avoid, "avoid"))
    whole = chain.rates
    if all_states:
        require_room(whole, times.size, _COPIES * times.size * whole.n)
    jump_rate = 1.0 if chain.kind == "dtmc" else float(whole.largest(whole.exit.max(initial=0.0)))
    if jump_rate * float(times.max(initial=0)) > _LONG:  # Then all that still moves drains away.
        moving &= whole.reachable(goal, forward=False, through=moving)
    part = whole.restrict(moving)
    if not whole.largest(not (goal | moving).all()) and part.rates.live is None:
        inflow = part.rates.leak
    else:
        inflow = part.take(whole.flow(goal.astype(np.float64), forward=False))
    start = None if all_states else selection.initial_law(chain)
    inside = None if start is None else part.take(start)
    nature = _nature(chain, part)
    found = evolve(part.rates, inside, times.ravel(), request, totals=[inflow], **nature)
    if start is None:
        value, error = _on_all_states(found, part, goal)
        inexact = moving
    else:
        # Only a start that lies wholly in the target is sure to sum to 1 there.
        inexact = whole.largest(start[~goal].any())
        already = whole.total(math.fsum(start[goal & (start > 0)])) if inexact else 1.0
        value, error = already + found.value[:, 0], found.error[:, 0]
    value = np.clip(value, 0.0, 1.0)
    error = error + (whole.rounding(forward=False) + 32 * UNIT_ROUNDOFF) * value * inexact
    found = replace(found, value=value, error=error, scale=value)
    return _finish(found, times, request)


def _on_all_states(found: Evolution, part: Part, goal: Mask) -> tuple[Any, Any]:
    """Values and errors on the moving states, with the exact ones of the others around them."""
    value = np.tile(goal.astype(np.float64), (len(found.value), 1))
    error = np.zeros_like(value)
    for row in range(len(value)):
        part.put(found.value[row], value[row])
        part.put(found.error[row], error[row])
    return value, error


def checked_times(chain: ChainParts, t: Any, what: str = "t") -> Any:
    """``t`` as an array of 0 or 1 dimensions: doubles for a CTMC, exact integers for a DTMC."""
    if isinstance(t, str | bytes) or t is None:
        raise ModelError(f"{what} is {t!r}. Give a number, or a sequence of numbers.")
    try:
        count = operator.length_hint(t)
    except OverflowError:
        count = sys.maxsize
    memory.require(_TIME_BYTES * count, f"{what}, with {count:,} times,", "Ask for fewer times.")
    given = t if hasattr(t, "__array__") or not hasattr(t, "__iter__") else list(t)
    times = real_array(given, what)
    if times.ndim > 1:
        raise ModelError(f"{what} has shape {times.shape}. Give a number or a flat sequence.")
    times = times.astype(np.float64)
    valid = (times >= 0) & (times <= sys.float_info.max)
    fix = "Give a finite time that is 0 or more; the long-run questions cover infinity."
    if valid.all() and chain.kind == "dtmc":
        valid = times == np.floor(times)
        fix = "A DTMC's time counts steps, so give a whole number."
    if not valid.all():
        at = int(np.argmin(valid))
        place = f"{what}[{at}]" if times.ndim else what
        raise ModelError(f"{place} is {times.flat[at]:g}. {fix}")
    if chain.kind == "ctmc":
        return times
    exact = np.asarray(given, object).ravel()
    steps = [int(step if isinstance(step, numbers.Integral) else float(step)) for step in exact]
    return np.array(steps, object).reshape(times.shape)


def _nature(chain: ChainParts, part: Part | None = None) -> dict[str, Any]:
    """The keywords of ``evolve`` that describe a chain, or a part of it."""
    loops = None if chain.kind == "ctmc" else chain.loops
    if part is None:
        return {"loops": loops, "limit": partial(_limit, chain)}
    return {"loops": loops if loops is None else part.take(loops)}


def _limit(chain: ChainParts, rtol: float, atol: float) -> ProvedLaw | None:
    from sparsemc.queries.finite import closed, long_run  # Few horizons are so long as to need it.

    request, rates = Request(rtol, atol), chain.rates
    try:
        found = long_run.long_run_law(chain, request)
        law = closed.finish_law(chain, found, request)
    except (ConvergenceError, ModelError):
        return None
    if not request.entrywise(rates.total(chain.n_states)):
        return ProvedLaw(law.value, law.error, math.inf)
    beyond = rates.total(found.error.sum(where=found.error > rtol * found.x))
    return ProvedLaw(law.value, law.error, rtol, min(beyond, rates.total(rates.n) * UNDERFLOW))


def _only_column(found: Evolution) -> Evolution:
    return replace(found, value=found.value[:, 0], error=found.error[:, 0], scale=found.scale[:, 0])


def _finish(found: Evolution, times: Any, request: Request) -> Result:
    rows = np.s_[:] if times.ndim else 0
    if times.dtype == object and times.max(initial=0) < 2**63:
        times = times.astype(np.int64)
    value, error, scale = found.value[rows], found.error[rows], found.scale[rows]
    axes, method = Axes(times=times if times.ndim else None), found.method
    return request.finish(value, error, proved=found.proved, method=method, scale=scale, axes=axes)
