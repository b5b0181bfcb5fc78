"""Whether a chain reaches a set, when, and what it earns on the way.

The graph settles first which answers are exactly 0, 1 or infinite. Only the rest is solved.
"""

from __future__ import annotations

import math
import numbers
from functools import cached_property
from typing import Any

import numpy as np

from sparsemc.core.answers.axes import Axes
from sparsemc.core.classes import closed_classes
from sparsemc.core.parts import ChainParts
from sparsemc.core.rates import Part
from sparsemc.core.request import RTOL, Request
from sparsemc.core.result import Result
from sparsemc.core.rewards import INPUT_ROUNDING, reward_rates
from sparsemc.core.selection import initial_law, state_set
from sparsemc.core.states import class_names
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.queries.finite import transient
from sparsemc.queries.finite.closed import ClosedClasses
from sparsemc.solvers.linear.goal import SAFE, Goal, Solution
from sparsemc.solvers.linear.substitution import substitute
from sparsemc.solvers.linear.system import System

#: The share of the tolerance that the solver gets; the rest covers the rounding of its input.
_SHARE = 0.8
#: No double holds a moment of a higher order, unless the time is far below 1.
_HIGHEST_MOMENT = 1000
#: Closed classes that are named one by one. More than these keep their numbers.
_NAMED_CLASSES = 10_000


def hitting_probability(
    chain: ChainParts,
    request: Request,
    target: Any,
    within: Any = None,
    avoid: Any = None,
    all_states: bool = False,
) -> Result:
    """The probability of reaching ``target`` before ``avoid`` and any deadline."""
    if within is not None:
        goal = _target(chain, target)
        return transient.hitting_within(chain, goal, avoid, within, all_states, request)
    paths = _Paths(chain, target, avoid, all_states, request)
    # Where all classes are small, one pass finds the exact zeros and ones too, without a search.
    found = paths.substituted(paths.going, None, paths.target.astype(np.float64))
    if found is None:
        certain = (paths.in_play & ~paths.may_miss).astype(np.float64)
        unknown = paths.may_hit & paths.may_miss
        found = paths.total(unknown, None, certain, tried=np.array_equal(unknown, paths.going))
    elif not paths.is_inexact(found):
        found = Solution(found.x, found.error, "graph")
    np.minimum(found.x, 1.0, out=found.x)
    return paths.finish(found)


def absorption_time(
    chain: ChainParts, request: Request, target: Any, moment: int, all_states: bool
) -> Result:
    """A raw moment of the time to reach ``target``."""
    if not (isinstance(moment, numbers.Real) and moment in range(1, _HIGHEST_MOMENT + 1)):
        raise ModelError(f"moment is {moment!r}. Give a whole number from 1 to {_HIGHEST_MOMENT}.")
    paths = _Paths(chain, target, None, all_states, request)
    unknown, known = paths.certain_to_end(), np.where(paths.may_miss, math.inf, 0.0)
    if moment == 1 or not chain.rates.largest(unknown.any()):
        return paths.finish(paths.total(unknown, np.ones(chain.n_states), known))
    part = chain.rates.restrict(unknown)
    solved = _moment(part, int(moment), chain, paths.goal(part), request)
    return paths.finish(_embedded(solved, part, known))


def accumulated_reward(
    chain: ChainParts, request: Request, reward: Any, t: Any, target: Any, all_states: bool = False
) -> Result:
    """The total up to ``t`` or until ``target``. ``all_states`` serves only without ``t``."""
    if t is not None:
        return transient.reward_up_to(chain, reward, t, target, request)
    earned = reward_rates(chain, reward)
    paths = _Paths(chain, target, None, all_states, request)
    ending = paths.certain_to_end()
    earning = chain.rates.reachable(ending & (earned != 0), forward=False, through=ending)
    return paths.finish(paths.total(earning, earned, np.where(paths.may_miss, math.inf, 0.0)))


def absorption_probabilities(chain: ChainParts, request: Request) -> Result:
    """The probability of ending in each closed class."""
    closed = ClosedClasses(chain, in_reach=False)
    entrywise = request.entrywise(size := closed.rates.total(chain.n_states))
    weights = None if entrywise else np.ones(closed.count)
    found = closed.probabilities(Goal(_SHARE * request.allowed(1.0), 0.0, (weights,)), request)
    error = SAFE * found.error.sum()
    named = size == chain.n_states and closed.count <= _NAMED_CLASSES  # A rank knows only its own.
    axes = Axes(classes=class_names(chain.state_space, closed.label) if named else None)
    return request.finish(found.x, error, proved=True, method=found.method, scale=1.0, axes=axes)


def _target(chain: ChainParts, target: Any) -> Mask:
    if target is None:
        return closed_classes(chain.rates)[0] >= 0
    return state_set(chain, target, "target")


class _Paths:
    """What the graph says of the paths to a ``target``. They go on from the states ``going``."""

    def __init__(
        self, chain: ChainParts, target: Any, avoid: Any, all_states: bool, request: Request
    ) -> None:
        self._chain, self._request, self._rates = chain, request, chain.rates
        self.target = _target(chain, target)
        self.going = ~self.target
        if avoid is not None:
            self.going &= ~state_set(chain, avoid, "avoid")
        self._start = None if all_states else initial_law(chain)

    @cached_property
    def in_play(self) -> Mask:
        """The states that paths can meet."""
        if self._start is None:
            return np.ones(self._rates.n, bool)
        return self._rates.reachable(self._start > 0, forward=True, through=self.going)

    @cached_property
    def moving(self) -> Mask:
        return self.in_play & self.going

    @cached_property
    def may_hit(self) -> Mask:
        """The states in play from which the target can be reached."""
        return self._rates.reachable(self.target & self.in_play, forward=False, through=self.moving)

    @cached_property
    def may_miss(self) -> Mask:
        """The states in play from which the target can be missed."""
        lost = self.in_play & ~self.may_hit
        if not self._rates.largest(lost.any()):
            return lost
        return self._rates.reachable(lost, forward=False, through=self.moving)

    def certain_to_end(self) -> Mask:
        """The states whose finite totals are needed: none, if the start can miss the target."""
        if self._start is not None and self._chain.rates.largest(self.may_miss.any()):
            return np.zeros_like(self.moving)
        return self.moving & ~self.may_miss

    def total(
        self, unknown: Mask, b: Vector | None, known: Vector, tried: bool = False
    ) -> Solution:
        """The total of ``b`` on the states ``unknown``, or else the ``known`` value met next.

        ``known`` is 0 on those states, and is taken over. ``tried`` says that substitution failed.
        """
        rates, request = self._chain.rates, self._request
        if not rates.largest(unknown.any()):
            return Solution(known, np.zeros(rates.n), "graph")
        if not tried and (found := self.substituted(unknown, b, known)):
            return found
        known[unknown] = 0.0
        part = rates.restrict(unknown)
        given = part.take(rates.flow(known, forward=False) if b is None else b)
        solved = System(part.rates, request, forward=False).solve(given, self.goal(part))
        return _embedded(solved.widened(rates.rounding(forward=False) * (b is None)), part, known)

    def substituted(self, unknown: Mask, b: Vector | None, known: Vector) -> Solution | None:
        """``total`` by back substitution, if that applies and meets the tolerance."""
        if self._request.method != "auto" or (b is not None and b.min(initial=0.0) < 0):
            return None
        if found := substitute(self._rates, unknown, b, known, INPUT_ROUNDING):
            _, error, scale = self._answer(found)
            if np.all(error <= self._request.allowed(scale)):
                self._request.count(iterations=int(self.is_inexact(found)))
                return found
        return None

    def is_inexact(self, found: Solution) -> bool:
        return bool(found.error.any() if self._start is None else found.error[self._starts].any())

    @cached_property
    def _starts(self) -> Indices:
        start = self._chain.start  # An index spares reading a vector of zeros.
        return np.flatnonzero(start > 0) if isinstance(start, np.ndarray) else np.array([start])

    def goal(self, part: Part) -> Goal:
        weights = None if self._start is None else part.take(self._start)
        return Goal(_SHARE * self._request.rtol, _SHARE * self._request.atol, (weights,))

    def finish(self, found: Solution) -> Result:
        value, error, scale = self._answer(found)
        return self._request.finish(value, error, proved=True, method=found.method, scale=scale)

    def _answer(self, found: Solution) -> tuple[Any, Any, Any]:
        """The value, error and scale from the start, or from each state."""
        rates = self._chain.rates
        if self._start is None:
            return found.x, found.error, found.scale
        starts = self._starts
        greatest = rates.largest(found.x[starts].max(initial=-math.inf))
        alike = not rates.largest((found.x[starts] != greatest).any())
        if greatest == math.inf and found.method == "graph":
            return greatest, 0.0, greatest
        if alike:  # The mean is exact then, whatever the rounding of the law.
            error, scale = (v[starts].max(initial=0.0) for v in (found.error, found.scale))
            return greatest, rates.largest(error), rates.largest(scale)
        return found.widened(INPUT_ROUNDING).weighted(rates, self._start)


def _embedded(solved: Solution, part: Part, exact: Vector) -> Solution:
    """A solution on a part, among the exact values of the other states."""
    solved = solved.widened(INPUT_ROUNDING)
    size = None if solved.size is None else part.put(solved.size, exact.copy())
    error = part.put(solved.error, np.zeros(exact.size))
    return Solution(part.put(solved.x, exact), error, solved.method, size)


def _moment(part: Part, order: int, chain: ChainParts, goal: Goal, request: Request) -> Solution:
    """A raw moment of the time to leave ``part``.

    A CTMC has ``-Q m_k = k m_(k-1)``, and a DTMC ``-Q m_k = 1 + sum_(0<j<k) C(k, j) P m_j``.
    Every term is nonnegative, so the relative errors of the lower moments add.
    """
    rates, system = part.rates, System(part.rates, request, forward=False)
    ones = part.take(np.ones(chain.n_states))
    lower = Goal((goal.rtol or RTOL) / (2 * order), 0.0)
    last = Goal(goal.rtol / 2, goal.atol / 2, goal.weights)
    live, stepped, b, drift = ones > 0, [], ones, 0.0
    for k in range(1, order):
        found = system.solve(b, lower).widened(drift)
        with np.errstate(all="ignore"):
            drift = rates.largest((found.error / found.x).max(initial=0.0, where=live))
            drift += rates.rounding(forward=False) + INPUT_ROUNDING + (k + 3) * UNIT_ROUNDOFF
            if chain.kind == "ctmc":
                b = (k + 1) * found.x
            else:
                stepped.append(
                    rates.flow(found.x, forward=False) + part.take(chain.loops) * found.x
                )
                b = ones + sum(float(math.comb(k + 1, j + 1)) * m for j, m in enumerate(stepped))
        if not drift < 1 or rates.largest(not np.isfinite(b).all()):
            return Solution(found.x, np.full(rates.n, math.inf), found.method)
    return system.solve(b, last).widened(drift)
