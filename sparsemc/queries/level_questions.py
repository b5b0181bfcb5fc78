"""What the questions' rules need on one truncation of a level chain.

Up to its first jump beyond the truncation, the chain behaves as the truncation does. So the
probability of that jump bounds the change in any probability. What it does to an unbounded reward
or to the long run is only estimated: by the change since the truncation before, and by the weight
of what lies near the cut.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemc.building.truncation import Truncation
from sparsemc.core.classes import closed_classes
from sparsemc.core.parts import ChainParts
from sparsemc.core.request import Request
from sparsemc.core.result import Result, revised
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.numerics.arrays import Mask
from sparsemc.queries.finite.absorption import hitting_probability
from sparsemc.queries.finite.long_run import long_run_reward
from sparsemc.queries.question import Call, Solved, Truncated

#: The solver's share of the tolerance. Two solves and their difference then leave a quarter.
_SOLVER_SHARE = 0.25
#: The accuracy of a quantity that only goes into an error.
_ROUGH = 0.05
#: A long-run probability down to which the tail's shape is looked at.
_FAINT = 1e-40
#: A tail that keeps this share over an eighth of the levels falls more slowly than k**-2.5.
_FLAT = 0.7
#: Covers the rounding of a state's summed rates beyond the cut, for up to a million of them.
_LEAK_MARGIN = 1 + 1e-9


class LevelQuestion:
    """A question with its arguments, put to one truncation after another."""

    #: The truncation at hand, and whether it is the longest allowed.
    cut: Truncation
    last: bool
    #: What ``solve`` has found on it.
    solves: list[Solved]

    def __init__(self, call: Call) -> None:
        question, arguments, self.request = call
        fix = "Ask it of chain.truncated(levels)."
        if question.on_levels is None:
            raise ModelError(f"{question.name} needs a finite chain. {fix}")
        if arguments.get("all_states"):
            raise ModelError(f"all_states asks for infinitely many answers of a LevelChain. {fix}")
        self._call, self._rule, self.arguments = call, question.on_levels, arguments
        self.horizon = arguments.get(question.times_in(arguments) or "")
        #: A rule may keep the probability of a leak here, to compare it with the next.
        self.last_escape = math.nan
        self._escape_proved = True
        fate = "drift away for ever" if self.horizon is None else "explode"
        self.suspicion = question.unsettled or f"the chain may {fate}, or its mean may be infinite."

    def on(self, cut: Truncation, last: bool) -> Truncated:
        """The answer on ``cut``, by the question's rule."""
        self.cut, self.last, self.solves = cut, last, []
        found = self._rule(self)
        if not cut.leaking.any():
            return replace(found, bound=0.0)
        proved = found.result.proved and self._escape_proved
        return replace(found, result=revised(found.result, proved=proved))

    def solve(self, chain: ChainParts, **changes: Any) -> Result:
        """The question on a finite chain, with some of its arguments or tolerances changed."""
        asked = self.request
        shares = {"rtol": asked.rtol * _SOLVER_SHARE, "atol": asked.atol * _SOLVER_SHARE}
        question, arguments, request = self._call.anew(**(shares | changes))
        result = self._run(question.on_chain, chain, request, **arguments)
        if "decay_rate" in result.stats:
            asked.stats["decay_rate"] = result.stats["decay_rate"]
        tried = [*asked.stats["attempts"], *result.stats["attempts"]]
        asked.stats["attempts"] = list(dict.fromkeys(tried))
        self.solves.append(Solved(chain, arguments, result, asked))
        return result

    def law_and_leak(self) -> tuple[Result, Any]:
        """A law without its last entry, the sink's, and that entry. The error covers both."""
        result = self.solve(self.cut.with_sink)
        leak = _LEAK_MARGIN * np.abs(result.value[..., -1])
        return revised(result, value=result.value[..., :-1]), leak

    def earned(self, chain: ChainParts, reward: Any, **changes: Any) -> tuple[Result, Any]:
        """The answer for a reward, and a lower bound on that for its absolute value."""
        result = self.solve(chain, reward=reward, **changes)
        if reward.min() >= 0 or reward.max() <= 0 or np.isinf(result.value).any():
            return result, np.abs(result.value)
        size = self.solve(chain, reward=np.abs(reward), rtol=_ROUGH, **changes)
        return result, np.maximum(size.value - size.error, np.abs(result.value))

    def roughly(self, chain: ChainParts, scale: Any, **changes: Any) -> float:
        """An upper bound on an answer that only goes into the error of one of size ``scale``."""
        atol = _ROUGH * float(self.request.allowed(scale))
        result = self.solve(chain, rtol=_ROUGH, atol=atol, **changes)
        return result.value + result.error

    def mask(self, key: str) -> Mask:
        """The set of an argument, on the states and the sink. ``None`` gives the empty one."""
        return np.append(self.cut.mask(self.arguments.get(key), key), False)

    def target(self) -> Mask:
        """The target, where ``None`` stands for the closed classes that lie within the cut."""
        if self.arguments["target"] is None:
            return (closed_classes(self.cut.with_sink.rates)[0] >= 0) & ~self.cut.sink
        return self.mask("target")

    def escape(self, stop: Mask, allowed: Any, rtol: float = _ROUGH) -> Any:
        """A bound on the probability of a leak, within the horizon and before entering ``stop``."""
        cut = self.cut
        if not (cut.leaking.any() and cut.leaks_before(stop[: cut.n])):
            return 0.0
        request = Request(rtol, _ROUGH * float(np.min(allowed, initial=1.0)))
        paths = {"target": cut.sink, "avoid": stop, "within": self.horizon}
        result = self._run(hitting_probability, cut.with_sink, request, **paths)
        self._escape_proved = result.proved
        # A leak that underflows is still a leak, and an unbounded reward may make much of it.
        return _LEAK_MARGIN * (result.value + result.error) + sys.float_info.min

    def lost(self) -> float:
        """The probability of a leak whose return may end in a closed class that has no leak.

        Such a class would take up all that in truth drifts away. Where the tail does not fall,
        any share of the mass may lie beyond.
        """
        if self._tail_is_flat():
            return 1.0
        chain, leaking = self.cut.with_returns, self.cut.leaking
        settled = ~chain.rates.reachable(leaking, forward=False)
        doomed = leaking & chain.rates.reachable(settled, forward=False)
        if not doomed.any():
            return 0.0
        result = self._run(hitting_probability, chain, Request(_ROUGH), target=doomed)
        return result.value + result.error

    def _tail_is_flat(self) -> bool:
        """Whether the top eighth of the levels surely weighs about as much as the eighth below.

        That is the mark of a drift towards the cut, however seldom the chain gets that far.
        """

        def weight(eighth: int) -> Result:
            cut, request = self.cut, Request(_ROUGH, _FAINT)
            inside = (8 * cut.level // cut.levels == eighth).astype(float)
            return self._run(long_run_reward, cut.with_returns, request, reward=inside)

        top = weight(7)
        if top.value <= top.error:
            return False
        below = weight(6)
        return bool(top.value - top.error > _FLAT * (below.value + below.error))

    def _run(self, solve: Callable[..., Result], *given: Any, **arguments: Any) -> Result:
        """A solve whose work is counted. If it misses its tolerance, its error says so."""
        try:
            result = solve(*given, **arguments)
        except ConvergenceError as failure:
            result = failure.result
        self.request.count(**{key: result.stats.get(key, 0) for key in ("iterations", "products")})
        return result
