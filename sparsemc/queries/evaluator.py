"""The way of every question from its arguments to its ``Result``, whatever the chain."""

from __future__ import annotations

import operator
import re
import time
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sparsemc.core import memory, selection
from sparsemc.core.chain import Chain, parts_of, require_chain
from sparsemc.core.parts import ChainParts
from sparsemc.core.request import Progress, Request
from sparsemc.core.result import Result, errors_in, inexact_in, plain, revised
from sparsemc.errors import ConvergenceError
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.queries import polish
from sparsemc.queries.inherited import ROUGH
from sparsemc.queries.question import Arguments, Call, Question, Solved

if TYPE_CHECKING:  # A chain needs neither at run time, and they would slow its start-up.
    from sparsemc.building.levels import LevelChain
    from sparsemc.building.model import Model

    AnyChain: TypeAlias = Chain | Model | LevelChain
else:
    AnyChain = Any

#: A single ``=``, which no expression has.
_PRINTED = re.compile(r"(?<![=!<>])=(?![=>])")


def evaluate(
    question: Question,
    chain: AnyChain,
    *,
    rtol: float,
    atol: float,
    method: str,
    progress: Progress | None,
    **given: Any,
) -> Result:
    """Check the options, build a model, solve, polish, and add the errors of start and reward."""
    # A question may be solved more than once, which would use an iterator up.
    arguments = {key: _listed(v, key) if isinstance(v, Iterator) else v for key, v in given.items()}
    request = Request.checked(rtol, atol, method, progress, question.methods_for(arguments))
    call, subject = Call(question, arguments, request), built(chain, _stop_at(question, arguments))
    rates = subject.rates if isinstance(subject, ChainParts) else None
    polished = polish.summing_to_one if question.answer == "law" else polish.with_digits
    try:
        result = polished(partial(_solve, subject), call, rates)
    except ConvergenceError as missed:
        missed.result = _completed(missed.result, subject, call)
        if rates is not None and rates.advice:
            missed.args = (f"{missed} {rates.advice}",)
        raise
    return _completed(result, subject, call)


def built(chain: Any, stop_at: str | None = None) -> ChainParts | LevelChain:
    """The parts of a finite chain, or a level chain. A model is built, as far as ``stop_at``."""
    if not isinstance(chain, Chain):
        from sparsemc.building import levels, model

        if isinstance(chain, model.Model):
            chain = chain._chain(stop_at=stop_at)
        if isinstance(chain, levels.LevelChain):
            return chain
    require_chain(chain)
    return parts_of(chain)


def _listed(items: Iterator[Any], what: str) -> list[Any]:
    count = operator.length_hint(items)
    memory.require(40 * count, f"{what}, with {count:,} items,", "Give fewer.")
    return list(items)


def _stop_at(question: Question, arguments: Arguments) -> str | None:
    """The set at which a model's search may stop.

    Stopping renumbers the states and leaves some out. So every set and reward must be a name or
    an expression, and none may be a single state as it is printed, such as ``"queue=3"``.
    """
    by_state = [a.name for a in question.arguments if a.kind in ("set", "reward", "state_reward")]
    given = [arguments[name] for name in by_state if arguments[name] is not None]
    general = all(isinstance(text, str) and not _PRINTED.search(text) for text in given)
    return arguments.get(question.stops_at) if general and not arguments.get("all_states") else None


def _solve(subject: ChainParts | LevelChain, call: Call, most_states: float = np.inf) -> Result:
    if isinstance(subject, ChainParts):
        return call.question.on_chain(subject, call.request, **call.arguments)
    from sparsemc.queries import level_growth

    return level_growth.answer(subject, call, most_states)


def _completed(result: Result, subject: ChainParts | LevelChain, call: Call) -> Result:
    """The result with its inherited errors, the count of its states, and its last axis."""
    call = call.anew(call.request.rtol, call.request.atol)
    question, arguments, request = call
    if isinstance(subject, ChainParts):
        used = int(subject.rates.total(subject.n_states))
        last_axis: dict[str, Any] = {"states": subject.states, "variables": subject.variables}
        if (subject.start_error or not subject.start_proved) and not arguments.get("all_states"):
            bound = question.inherited(Solved(subject, arguments, result, request))
            result = _widened(result, bound, subject.start_proved, request)
        if inexact_in(arguments.get("reward")):
            result = _with_error_of_reward(result, subject, call)
    else:
        from sparsemc.queries.level_growth import inherited_error

        used, levels = result.stats["states"], result.stats["levels"]
        last_axis = {"levels": subject._cut(levels).variables} if question.answer == "law" else {}
        if subject._start_error or not subject._start_proved:
            result = _widened(result, *inherited_error(subject, call, levels), request)
    if _leaves_out_errors(subject, call):
        result = revised(result, proved=False)
    axes = last_axis if question.answer == "law" or arguments.get("all_states") else {}
    stats = {"states_used": used, **result.stats}  # A solver may have needed fewer.
    return revised(result, stats=stats, law=question.answer != "number", **axes)


def _leaves_out_errors(subject: ChainParts | LevelChain, call: Call) -> bool:
    """Whether a time, a rate or a stored reward came with an error, which no bound covers."""
    if inexact_in(call.arguments.get(call.question.times_in(call.arguments) or "")):
        return True
    if not isinstance(subject, ChainParts):
        return False
    named = isinstance(call.arguments.get("reward"), str)
    return not subject.exact_rates or (named and not subject.exact_rewards)


def _with_error_of_reward(result: Result, chain: ChainParts, call: Call) -> Result:
    """Add the answer for a reward ``d`` that bounds the error of the given one in each state.

    An answer is a sum of the rewards with nonnegative weights, so it moves by at most that. The
    weights are those of the true start, whose error the answer for ``d`` therefore includes. An
    infinite total means that the target can be missed, whatever the reward.
    """
    reward = call.arguments["reward"]
    errors = np.asarray(selection.in_order(chain, errors_in(reward), "reward"), float)
    rough, bound = call.anew(ROUGH, call.request.atol, reward=errors), np.inf
    proved = all(given.proved for given in inexact_in(reward))
    if np.isinf(result.value).all():
        bound = 0.0
    elif np.isfinite(errors).all():
        try:
            moved = _completed(_solve(chain, rough), chain, rough)
        except ConvergenceError as missed:
            moved = _completed(missed.result, chain, rough)
        bound, proved = moved.upper, proved and moved.proved
    return _widened(result, bound, proved, rough.request)


def _widened(result: Result, inherited: Any, proved: bool, request: Request) -> Result:
    """``result`` with an inherited error, and with the work on ``request`` that bounded it."""
    stats = {**result.stats, "inherited_error": result.stats.get("inherited_error", 0) + inherited}
    stats |= {key: stats[key] + request.stats[key] for key in ("iterations", "products")}
    stats["seconds"] += time.perf_counter() - request.started
    if np.any(inherited):
        stats.pop("entrywise", None)  # The start's error may lie in any entry.
    error = (result.error + inherited) * (1 + 4 * UNIT_ROUNDOFF)
    proved = bool(result.proved and proved and np.isfinite(error).all())
    return revised(result, error=plain(error), proved=proved, stats=stats)
