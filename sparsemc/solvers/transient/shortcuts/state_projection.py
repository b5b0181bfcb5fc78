"""Work on the few states that hold the mass, and charge what escapes them to the bound.

A chain and its restriction to a set agree until the first jump out of the set. So an answer moves
by at most the probability of that jump, times the most that the answer can be. States are
ranked by their likeliest path from the start, and the set is doubled until the bound fits. Short
trial runs reject most sets that are too small, so a chain that spreads everywhere loses little.

References
----------
Munsky and Khammash (2006), The finite state projection algorithm for the solution of the chemical
master equation, J. Chem. Phys. 124(4).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.kernels.graphs.likeliest import likeliest
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.transient.compiled_stepping import loading_seconds, seconds
from sparsemc.solvers.transient.methods import uniformization
from sparsemc.solvers.transient.problem import Evolution, Reward, Solver, TransientProblem

NAME = "state-projection"
#: Smaller sets are no faster. Larger ones take too long to rank, or save too little.
_LEAST_STATES, _MOST_STATES, _MOST_SHARE = 400, 1_000_000, 1 / 8
#: Trying all the states would cost about a tenth of this many steps.
_STEPS_OF_TRIALS = 4000
#: The shares of the horizon at which a set is tried before it is used.
_TRIALS = 1 / 64, 1 / 8
#: Up to this many jumps on a small set, choosing among the methods costs more than it saves. Up
#: to the second number, one uniformization for both the readings and the escape beats two solves.
_BRIEF_JUMPS, _JOINT_JUMPS = 1500.0, 5000.0
#: Most searches end after a few sets, so states are ranked only for sets this many times larger.
_RANKED_AHEAD = 4
#: Over a longer horizon, some mass escapes any set.
_MOST_JUMPS = 1e12


def solve(
    problem: TransientProblem, request: Request, steps: float, solver: Solver
) -> Evolution | None:
    """The answer from a small set, or ``None``. ``steps`` is what the whole chain would take."""
    rates, start = problem.rates, problem.start
    if not isinstance(rates, SparseRates) or start is None or problem.entrywise(request):
        return None
    # A trial may need uniformization, where the whole chain gets by with fewer ``steps``.
    share = min(_MOST_SHARE, steps / _STEPS_OF_TRIALS, steps / problem.jumps / 3)
    most = int(min(rates.n * share, _MOST_STATES))
    if most < max(_LEAST_STATES, 2 * int(np.count_nonzero(start))) or problem.jumps > _MOST_JUMPS:
        return None
    if loading_seconds(problem) > seconds(problem, steps) / 2:
        return None
    room = problem.relative_tolerance(request, problem.likely_share) * problem.mass / 4
    problem, before = replace(problem, compiled=True), math.inf  # Ranking the states compiles.
    for halvings, states in _sets(rates, start, most):
        projection = _Projection(problem, states, request, solver)
        escaped = projection.trial(room)
        if escaped <= room:
            found, room = projection.answer(escaped)
            if found is not None or not room > 0:
                return found
        elif escaped < before < 1 and escaped * (escaped / before) ** 2.0 ** (halvings + 1) > room:
            break  # Even if the exponent grew with the size, the largest set would fail.
        before = escaped
    return None


def _sets(rates: SparseRates, start: Vector, most: int) -> Iterator[tuple[int, Indices]]:
    """Ever larger sets of the likeliest states, each with the doublings that remain."""
    ranked = np.empty(0, np.uint32)
    for halvings in range(int(math.log2(most / _LEAST_STATES)), -1, -1):
        size = most >> halvings
        if size > ranked.size:
            ranked = _ranked(rates, start, min(_RANKED_AHEAD * size, most))
        yield halvings, np.sort(ranked[:size])
        if ranked.size < size:  # No other state can be reached.
            return


def _ranked(rates: SparseRates, start: Vector, most: int) -> Indices:
    sources, order = np.flatnonzero(start).astype(np.uint32), np.empty(most, np.uint32)
    cost = np.full(rates.n, np.inf)
    cost[sources] = -np.log(start[sources])
    return order[: likeliest.compiled(*rates.rows, rates.exit, sources, cost, order)]


class _Projection:
    """The question on one set of states."""

    def __init__(
        self, whole: TransientProblem, states: Indices, request: Request, solver: Solver
    ) -> None:
        assert whole.start is not None
        self._whole, self._states, self._request, self._solver = whole, states, request, solver
        rates, outside = whole.rates.assembled(), np.ones(whole.rates.n, bool)
        outside[states] = False
        rows = rates.matrix[states]
        rows.data *= outside[rows.indices]
        self._flow = Reward(rows.sum(axis=1), total=True)
        self._flow_rounding = 1 + rates.rounding(forward=False)
        self._unplaced = float(whole.start.sum(where=outside))
        self._inner = whole.on(rates.among(states), lambda vector: vector[states])

    def trial(self, room: float) -> float:
        """A forecast of the mass that escapes, from runs that stop once it exceeds ``room``."""
        for share in _TRIALS:
            end = share * float(self._whole.clock[-1])
            times = np.array([math.ceil(end)], object) if self._whole.discrete else np.array([end])
            escaped = float(self._escaped(times, share * room)[0]) / share
            if not escaped <= room:
                break
        return escaped

    def answer(self, forecast: float) -> tuple[Evolution | None, float]:
        """The answer if it meets the tolerance, and the mass that may escape if it is to.

        ``forecast`` is that of an earlier trial.
        """
        whole, request = self._whole, self._request
        share = self._states.size / whole.rates.n  # Of the work, should the whole chain be needed.
        inner = request.within(0.7 * request.rtol, 0.7 * request.atol)
        inner = replace(inner, progress=lambda done: request.report(share * done), _reported=[0.0])
        found, escaped = self._solved(inner)
        with np.errstate(divide="ignore", over="ignore"):
            room = np.min((request.allowed(found.scale) - found.error) / whole.gains)
        room = min(float(room), 1.0)
        if escaped is None and room > 0 and (forecast <= room or self.trial(room) <= room):
            escaped = self._escaped(whole.times, room)
        if escaped is None:
            return None, room
        error = found.error + (whole.gains.T * escaped).T
        found = replace(found, error=error)
        if whole.excess(found, request) > 1:
            return None, room
        request.stats["states_used"] = self._states.size
        return whole.widened(found, self._states), room

    def _solved(self, request: Request) -> tuple[Evolution, Vector | None]:
        """The answer on the set and, where the same steps give it, the mass that escapes."""
        inner = self._inner
        if not (inner.readings and _is_within(inner, _JOINT_JUMPS)):
            return self._solver(inner, request), None
        both = uniformization.solve(replace(inner, rewards=(*inner.rewards, self._flow)), request)
        value, error, scale = (part[:, :-1] for part in (both.value, both.error, both.scale))
        return Evolution(value, error, scale, both.method), self._at_most(both)

    def _at_most(self, found: Evolution) -> Vector:
        """The mass that has escaped, from an answer whose last reading is the flow out."""
        escaped = (found.value + found.error)[:, -1] * self._flow_rounding + self._unplaced
        return escaped * (1 + 8 * UNIT_ROUNDOFF)

    def _escaped(self, times: Vector, room: float) -> Vector:
        """A bound on the mass that has left the set by each time, sharp to a part of ``room``."""
        if not self._flow.vector.any():
            return np.full(len(times), self._unplaced)
        request = replace(self._request.within(0.1, room / 8), progress=None)
        escapes = replace(self._inner, times=times, rewards=(self._flow,), guess=0.0)
        solver = uniformization.solve if _is_within(escapes, _BRIEF_JUMPS) else self._solver
        return self._at_most(solver(escapes, request))


def _is_within(problem: TransientProblem, jumps: float) -> bool:
    return problem.fastest > 0 and problem.jumps <= jumps
