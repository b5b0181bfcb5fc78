"""Each question on one truncation of a level chain, and what the missing levels can change.

Up to its first jump beyond the truncation, the chain behaves as the truncation does. So the
probability of that jump bounds the change in any probability. What it does to an unbounded reward
or to the long run is only estimated: by the change since the truncation before, and by the weight
of what lies near the cut.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsemc.building.truncation import Truncation
from sparsemc.core.classes import closed_classes
from sparsemc.core.request import Request
from sparsemc.core.result import Result
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.numerics.arrays import Mask
from sparsemc.queries.absorption import hitting_probability
from sparsemc.queries.long_run import long_run_reward

#: The solver's share of the tolerance. Two solves and their difference then leave a quarter.
_SOLVER_SHARE = 0.25
#: The accuracy of a quantity that only goes into an error.
_ROUGH = 0.05
#: A leak that changes by less than this share when the levels double is there to stay.
_STEADY = 1e-6
#: A long-run probability down to which the tail's shape is looked at.
_FAINT = 1e-40
#: A tail that keeps this share over an eighth of the levels falls more slowly than k**-2.5.
_FLAT = 0.7
#: Covers the rounding of a state's summed rates beyond the cut, for up to a million of them.
_LEAK_MARGIN = 1 + 1e-9

_EXPLOSION = "the chain may explode, or its mean may be infinite."
_NO_LAW = "a stationary law may not exist."
_SUSPICIONS = {
    "stationary": _NO_LAW,
    "long_run_reward": _NO_LAW,
    "quasi_stationary": "a quasi-stationary law may not exist.",
}


@dataclass(frozen=True)
class Attempt:
    """The answer on a truncation, without the state that absorbs the leak."""

    result: Result
    #: What ``rtol`` refers to.
    scale: Any
    #: A proved bound on what the missing levels change.
    bound: Any = math.inf
    #: Computes what an estimate adds to the change since the truncation before, if one will do.
    tail_weight: Callable[[], Any] | None = None


class LevelQuestion:
    """One of the engine's questions, with the arguments that it was given for a level chain."""

    def __init__(
        self, question: Callable[..., Result], arguments: Mapping[str, Any], request: Request
    ) -> None:
        if arguments.get("all_states"):
            raise ModelError(
                "all_states asks for infinitely many answers of a LevelChain. "
                "Ask it of chain.truncated(levels)."
            )
        self._question, self._arguments, self._request = question, dict(arguments), request
        for key in ("t", "within"):  # An iterator would be used up by the first truncation.
            if hasattr(arguments.get(key), "__next__"):
                self._arguments[key] = list(arguments[key])
        self._horizon = self._arguments.get("t", self._arguments.get("within"))
        self._last_escape, self._escape_proved = math.nan, True
        unending = "the chain may drift away for ever, or its mean may be infinite."
        fallback = unending if self._horizon is None else _EXPLOSION
        self.suspicion = _SUSPICIONS.get(question.__name__, fallback)

    def attempt(self, cut: Truncation, last: bool) -> Attempt:
        """The answer on ``cut``, which is the longest truncation allowed if ``last``."""
        methods: dict[str, Callable[[Truncation, bool], Attempt]] = {
            "transient": self._transient,
            "expected_reward": self._reward_by_time,
            "accumulated_reward": self._until if self._horizon is None else self._reward_by_time,
            "absorption_time": self._until,
            "hitting_probability": self._hitting,
            "absorption_probabilities": self._absorption_probabilities,
            "quasi_stationary": self._quasi_stationary,
            "stationary": self._stationary,
            "long_run_reward": self._long_run_reward,
        }
        attempt = methods[self._question.__name__](cut, last)
        if not cut.leaking.any():
            return replace(attempt, bound=0.0)
        proved = attempt.result.proved and self._escape_proved
        return replace(attempt, result=replace(attempt.result, proved=proved))

    def _transient(self, cut: Truncation, last: bool) -> Attempt:
        """The true law is nowhere below the truncation's, and exceeds it by the leak in all."""
        result, leaked = _without_sink(self._ask(cut.with_sink))
        return Attempt(result, np.ones_like(result.error), _LEAK_MARGIN * np.abs(leaked))

    def _absorption_probabilities(self, cut: Truncation, last: bool) -> Attempt:
        result, leaked = _without_sink(self._ask(cut.with_sink))
        return Attempt(result, 1.0, _LEAK_MARGIN * abs(leaked), _only_if(last))

    def _quasi_stationary(self, cut: Truncation, last: bool) -> Attempt:
        result, _ = _without_sink(self._ask(cut.with_sink))
        return Attempt(result, 1.0, tail_weight=lambda: result.value[_far(cut)].sum())

    def _hitting(self, cut: Truncation, last: bool) -> Attempt:
        target, avoid = self._target(cut), self._set(cut, "avoid")
        result = self._ask(cut.with_sink, target=target, avoid=avoid)
        escape = self._escape(cut, target | avoid, self._request.allowed(result.value))
        drifts = last and self._horizon is None and bool(target.any())
        return Attempt(result, result.value, escape, _only_if(drifts))

    def _reward_by_time(self, cut: Truncation, last: bool) -> Attempt:
        reward, target = cut.reward(self._arguments["reward"]), self._set(cut, "target")
        keywords = {} if self._arguments.get("target") is None else {"target": target}
        result, scale = self._earned(cut.with_sink, np.append(reward, 0.0), **keywords)
        # What a path that has leaked may yet earn, if the levels beyond are like those seen.
        stake = max(1.0, float(np.abs(reward).max()))
        if "target" in self._arguments:
            stake = stake * np.asarray(self._horizon, float)
        allowed = self._request.allowed(scale) / np.maximum(stake, 1.0)
        escape = self._escape(cut, target, allowed)
        missing = stake * escape
        # An expression has one type on all levels. A function may return anything further up.
        if reward.dtype == bool and isinstance(self._arguments["reward"], str):
            return Attempt(result, scale, missing)
        return Attempt(result, scale, _nil(escape * (stake > 0)), lambda: missing)

    def _until(self, cut: Truncation, last: bool) -> Attempt:
        """A time or a total until the target. The leak ends it too."""
        target = self._target(cut)
        if "reward" in self._arguments:
            reward = np.append(cut.reward(self._arguments["reward"]), 0.0)
            result, scale = self._earned(cut.with_sink, reward, target=target | _sink(cut))
        else:
            result = self._ask(cut.with_sink, target=target | _sink(cut))
            scale = result.value
        if math.isinf(result.value):  # The target can be missed within these levels.
            return Attempt(result, scale, 0.0)
        allowed = self._request.allowed(scale) / max(scale, 1.0)
        escape = float(self._escape(cut, target, _STEADY * allowed, rtol=_STEADY / 4))
        steady = escape > allowed and abs(escape - self._last_escape) <= _STEADY * escape
        self._last_escape = escape
        if last and steady and target.any():
            return Attempt(replace(result, value=math.inf, error=0.0, proved=False), math.inf, 0.0)
        return Attempt(result, scale, _nil(escape), lambda: escape * max(scale, 1.0))

    def _stationary(self, cut: Truncation, last: bool) -> Attempt:
        result = self._ask(cut.with_returns)
        return Attempt(
            result, 1.0, tail_weight=lambda: result.value[_far(cut)].sum() + self._lost(cut)
        )

    def _long_run_reward(self, cut: Truncation, last: bool) -> Attempt:
        reward = cut.reward(self._arguments["reward"]).astype(float)
        result, scale = self._earned(cut.with_returns, reward)

        def tail_weight() -> float:
            weight = np.maximum(np.abs(reward), 1.0)
            atol = _ROUGH * float(self._request.allowed(scale))
            tail = self._ask(cut.with_returns, reward=weight * _far(cut), rtol=_ROUGH, atol=atol)
            return tail.value + tail.error + weight.max() * self._lost(cut)

        return Attempt(result, scale, tail_weight=tail_weight)

    def _lost(self, cut: Truncation) -> float:
        """The probability of a leak whose return may end in a closed class that has no leak.

        Such a class would take up all that in truth drifts away. Where the tail does not fall,
        any share of the mass may lie beyond.
        """
        if self._tail_is_flat(cut):
            return 1.0
        rates = cut.with_returns._rates
        settled = ~rates.reachable(cut.leaking, forward=False)
        doomed = cut.leaking & rates.reachable(settled, forward=False)
        if not doomed.any():
            return 0.0
        result = self._run(hitting_probability, cut.with_returns, target=doomed, rtol=_ROUGH)
        return result.value + result.error

    def _tail_is_flat(self, cut: Truncation) -> bool:
        """Whether the top eighth of the levels surely weighs about as much as the eighth below.

        That is the mark of a drift towards the cut, however seldom the chain gets that far.
        """

        def weight(eighth: int) -> Result:
            inside = (8 * cut.level // cut.levels == eighth).astype(float)
            keywords = {"reward": inside, "rtol": _ROUGH, "atol": _FAINT}
            return self._run(long_run_reward, cut.with_returns, **keywords)

        top = weight(7)
        if top.value <= top.error:
            return False
        below = weight(6)
        return bool(top.value - top.error > _FLAT * (below.value + below.error))

    def _escape(self, cut: Truncation, stop: Mask, allowed: Any, rtol: float = _ROUGH) -> Any:
        """A bound on the probability of a leak, within the horizon and before entering ``stop``."""
        if not (cut.leaking.any() and cut.leaks_before(stop[: cut.n])):
            return 0.0
        keywords = {"target": _sink(cut), "avoid": stop, "within": self._horizon}
        atol = _ROUGH * float(np.min(allowed, initial=1.0))
        result = self._run(hitting_probability, cut.with_sink, rtol=rtol, atol=atol, **keywords)
        self._escape_proved = result.proved
        # A leak that underflows is still a leak, and an unbounded reward may make much of it.
        return _LEAK_MARGIN * (result.value + result.error) + sys.float_info.min

    def _set(self, cut: Truncation, key: str) -> Mask:
        return np.append(cut.mask(self._arguments.get(key), key), False)

    def _target(self, cut: Truncation) -> Mask:
        """The target, where ``None`` stands for the closed classes that lie within the cut."""
        if self._arguments["target"] is None:
            return (closed_classes(cut.with_sink._rates)[0] >= 0) & ~_sink(cut)
        return self._set(cut, "target")

    def _earned(self, chain: Any, reward: Any, **keywords: Any) -> tuple[Result, Any]:
        """The answer for a reward, and a lower bound on that for its absolute value."""
        result = self._ask(chain, reward=reward, **keywords)
        if reward.min() >= 0 or reward.max() <= 0 or np.isinf(result.value).any():
            return result, np.abs(result.value)
        size = self._ask(chain, reward=np.abs(reward), rtol=_ROUGH, **keywords)
        return result, np.maximum(size.value - size.error, np.abs(result.value))

    def _ask(self, chain: Any, **changes: Any) -> Result:
        request = self._request
        options = {"rtol": request.rtol * _SOLVER_SHARE, "atol": request.atol * _SOLVER_SHARE}
        keywords = {**self._arguments, **options, "method": request.method, **changes}
        result = self._run(self._question, chain, **keywords)
        if "decay_rate" in result.stats:
            request.stats["decay_rate"] = result.stats["decay_rate"]
        return result

    def _run(self, question: Callable[..., Result], chain: Any, **keywords: Any) -> Result:
        """A solve whose work is counted. If it misses its tolerance, its error says so."""
        try:
            result = question(chain, **keywords)
        except ConvergenceError as failure:
            result = failure.result
        self._request.count(**{key: result.stats.get(key, 0) for key in ("iterations", "products")})
        return result


def _without_sink(result: Result) -> tuple[Result, Any]:
    """A vector without its last entry, and that entry. The result's error covers both."""
    return replace(result, value=result.value[..., :-1]), result.value[..., -1]


def _sink(cut: Truncation) -> Mask:
    return np.arange(cut.n + 1) == cut.n


def _far(cut: Truncation) -> Mask:
    """The upper half of the levels, and whatever jumps beyond them."""
    return (2 * cut.level >= cut.levels) | cut.leaking


def _nil(leak: Any) -> float:
    """The bound for an unbounded quantity: there is none, unless nothing can leak."""
    return math.inf if np.any(leak) else 0.0


def _only_if(drifts: bool) -> Callable[[], float] | None:
    """Take what still leaks never to return. It might from higher up, so ``max_levels`` decides."""
    return (lambda: 0.0) if drifts else None
