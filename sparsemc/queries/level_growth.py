"""Solve ever longer truncations of a level chain, until the tolerance is met."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sparsemc.building.levels import LevelChain
from sparsemc.core.answers.axes import Axes
from sparsemc.core.request import OverBudget
from sparsemc.core.result import Result
from sparsemc.queries import inherited
from sparsemc.queries.level_questions import LevelQuestion
from sparsemc.queries.question import Call, Truncated

#: The first truncation has at most this many levels, and each later one twice as many.
_FIRST_LEVELS = 32


def answer(chain: LevelChain, call: Call, most_states: float) -> Result:
    """Double the levels until the answer is within the tolerance, by proof or by estimate."""
    schedule = sorted({math.ceil(chain._max_levels / 2), chain._max_levels})
    while schedule[0] > _FIRST_LEVELS:
        schedule.insert(0, math.ceil(schedule[0] / 2))
    asked, request, previous, advice = LevelQuestion(call), call.request, None, ""
    for step, levels in enumerate(schedule):
        request.report(step / len(schedule))
        cut, last = chain._cut(levels), levels == chain._max_levels
        if cut.n > most_states:
            raise OverBudget
        found = asked.on(cut, last)
        request.stats.update(levels=cut.levels, states=cut.n)
        allowed = request.allowed(found.scale)
        truncation, proved = _truncation_error(found, previous, allowed, last)
        error = found.result.error + truncation
        # More levels do not help where the solver alone misses the tolerance.
        stuck = (found.result.error > allowed) & (truncation <= 4 * found.result.error)
        if np.all((error <= allowed) | (stuck & np.isfinite(truncation))):
            break
        previous = found
    else:
        advice = (
            f"The answer has not settled by max_levels = {levels:,}: {asked.suspicion} "
            "Check the rates, or raise max_levels or rtol."
        )
    return request.finish(
        found.result.value,
        error,
        proved=proved and found.result.proved,
        method=found.result.method,
        scale=found.scale,
        axes=Axes(times=found.result.times),
        advice=advice,
    )


def inherited_error(chain: LevelChain, call: Call, levels: int) -> tuple[Any, bool]:
    """What the error of the start adds on so many levels, and whether that is proved.

    It is, where the rule holds for any chain whatever, or the truncation is the whole chain.
    """
    asked, cut, rule = LevelQuestion(call), chain._cut(levels), call.question.inherited
    asked.on(cut, last=False)
    holds = rule in (inherited.of_law, inherited.of_probability) or not cut.leak.any()
    return rule(asked.solves[0]), holds and chain._start_proved


def _truncation_error(
    found: Truncated, previous: Truncated | None, allowed: Any, last: bool
) -> tuple[Any, bool]:
    """What the missing levels add to the error, and whether that is proved."""
    room = allowed - found.result.error
    if previous is None or found.tail_weight is None or np.all(found.bound <= np.maximum(room, 0)):
        return found.bound, True
    estimate = _change(found, previous)
    if last or np.all(estimate <= np.maximum(allowed, 4 * found.result.error)):
        estimate = estimate + found.tail_weight()
    else:
        estimate = np.inf
    return (estimate, False) if np.all(estimate < found.bound) else (found.bound, True)


def _change(found: Truncated, previous: Truncated) -> Any:
    """How far the value has moved: in the 1-norm for a distribution, which has grown longer."""
    new, old = found.result.value, previous.result.value
    if np.ndim(new) == np.ndim(found.result.error):
        return np.abs(new - old)
    return np.abs(new - np.pad(old, (0, new.size - old.size))).sum()
