"""Solve ever longer truncations of a level chain, until the tolerance is met."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsemc.building.levels import LevelChain
from sparsemc.core.request import Progress, Request
from sparsemc.core.result import Result
from sparsemc.queries.level_questions import Attempt, LevelQuestion

#: The first truncation has at most this many levels, and each later one twice as many.
_FIRST_LEVELS = 32


def answer(
    question: Callable[..., Result],
    chain: LevelChain,
    *,
    rtol: float,
    atol: float,
    method: str,
    progress: Progress | None,
    **arguments: Any,
) -> Result:
    """``question`` of a level chain. It checks ``method`` and its ``arguments`` itself."""
    request = Request.checked(rtol, atol, method, progress, [method])
    return _grow(chain, LevelQuestion(question, arguments, request), request)


def _grow(chain: LevelChain, question: LevelQuestion, request: Request) -> Result:
    """Double the levels until the answer is within the tolerance, by proof or by estimate."""
    schedule = sorted({math.ceil(chain._max_levels / 2), chain._max_levels})
    while schedule[0] > _FIRST_LEVELS:
        schedule.insert(0, math.ceil(schedule[0] / 2))
    previous, advice = None, ""
    for step, levels in enumerate(schedule):
        request.report(step / len(schedule))
        cut, last = chain._cut(levels), levels == chain._max_levels
        attempt = question.attempt(cut, last)
        request.stats.update(levels=cut.levels, states=cut.n)
        allowed = request.allowed(attempt.scale)
        truncation, proved = _truncation_error(attempt, previous, allowed, last)
        error = attempt.result.error + truncation
        # More levels do not help where the solver alone misses the tolerance.
        stuck = (attempt.result.error > allowed) & (truncation <= 4 * attempt.result.error)
        if np.all((error <= allowed) | (stuck & np.isfinite(truncation))):
            break
        previous = attempt
    else:
        advice = (
            f"The answer has not settled by max_levels = {levels:,}: {question.suspicion} "
            "Check the rates, or raise max_levels or rtol."
        )
    return request.finish(
        attempt.result.value,
        error,
        proved=proved and attempt.result.proved,
        method=attempt.result.method,
        scale=attempt.scale,
        times=attempt.result.times,
        advice=advice,
    )


def _truncation_error(
    attempt: Attempt, previous: Attempt | None, allowed: Any, last: bool
) -> tuple[Any, bool]:
    """What the missing levels add to the error, and whether that is proved."""
    room = allowed - attempt.result.error
    if (
        previous is None
        or attempt.tail_weight is None
        or np.all(attempt.bound <= np.maximum(room, 0))
    ):
        return attempt.bound, True
    estimate = _change(attempt, previous)
    if last or np.all(estimate <= np.maximum(allowed, 4 * attempt.result.error)):
        estimate = estimate + attempt.tail_weight()
    else:
        estimate = np.inf
    return (estimate, False) if np.all(estimate < attempt.bound) else (attempt.bound, True)


def _change(attempt: Attempt, previous: Attempt) -> Any:
    """How far the value has moved: in the 1-norm for a distribution, which has grown longer."""
    new, old = attempt.result.value, previous.result.value
    if np.ndim(new) == np.ndim(attempt.result.error):
        return np.abs(new - old)
    return np.abs(new - np.pad(old, (0, new.size - old.size))).sum()
