"""Replacement by the clock (sections 5.1 and 5.2), which needs no sight of the working state."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sparsemc.core.arguments import NONNEGATIVE, Range
from sparsemc.core.display.curves import Curves, Mark
from sparsemc.core.request import ATOL, RTOL, Request
from sparsemc.core.result import Result
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import SMALLEST
from sparsemc.reliability import checks
from sparsemc.reliability.figures import bounded, drift
from sparsemc.reliability.optimum import Optimum, best_of, local_minima
from sparsemc.reliability.repairable import totals
from sparsemc.reliability.repairable.compiled import Compiled
from sparsemc.reliability.repairable.failures import FailureModel
from sparsemc.reliability.repairable.hazards import scan_grid
from sparsemc.solvers.transient.evolve import evolve

_PERIOD = Range(SMALLEST, math.inf, "a time above 0, or inf for never")
#: The tolerance of the search. It locates an optimum, where the gain is flat, to ten digits.
_SEARCH = 1e-12
#: The search ends where the chain is within this share of its limit, or after so many jumps.
_SETTLED, _MOST_JUMPS = 1e-9, 1e12
#: The share of the tolerance for each ingredient of a gain.
_SHARE = 0.1


class _Timed(ABC):
    """A reset to the start at a fixed time."""

    _title: str
    _clock: str

    def __init__(self, failures: FailureModel, cost: float) -> None:
        self._failures, self._cost = failures, NONNEGATIVE.one(cost, "cost")

    @abstractmethod
    def _curve(self, t: Vector, request: Request) -> tuple[Bounded, Vector]:
        """The gain per unit time at finite times, and the size against which it is judged."""

    @abstractmethod
    def _never(self, request: Request) -> tuple[Bounded, Any]:
        """The same without resets."""

    @abstractmethod
    def _marginal(self, t: Vector, request: Request) -> Bounded:
        """What one more moment earns. At an optimum it equals the gain."""

    @abstractmethod
    def _end(self) -> float:
        """A time after which nothing changes any more."""

    @abstractmethod
    def _restarting(self, start: Vector) -> Self: ...

    def gain(self, t: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The long-run gain per unit time with resets at ``t``, or each of several, or ``inf``."""
        request, times = checks.tolerances(rtol, atol), checks.times(t, "t", _PERIOD)
        inner, never = request.within(_SHARE * rtol, _SHARE * atol), np.isinf(times.ravel())
        first = 1 / self._failures._rates.exit.max()
        figure, scale = self._curve(np.where(never, first, times.ravel()), inner)
        if never.any():
            limit, size = self._never(inner)
            figure, scale = figure.where(never, limit), np.where(never, size, scale)
        return self._failures._finish(figure, request, "renewal reward", scale=scale, times=times)

    def optimize(self) -> Optimum:
        """The best time among all local optima, or ``inf`` if no reset is at least as good."""
        request = Request(_SEARCH, 0.0)

        def loss_slope(t: Vector) -> Vector:
            slope = self._curve(t, request)[0] - self._marginal(t, request)
            return np.where(np.abs(slope.value) > slope.error, slope.value, 0.0)

        grid = scan_grid(self._failures._rates.exit.max(), self._end())
        candidates = local_minima(loss_slope, grid)
        return best_of(candidates, self.gain, self.gain(math.inf), maximize=True)

    def best_restart(self, among: Any = None) -> Optimum:
        """The best ``(time, state)``, where resets lead to one state, of all or ``among`` some."""
        states, found = self._failures._states, []
        for i in np.flatnonzero(states.mask(among, "among")).tolist():
            best = self._restarting(np.eye(1, states.size, i)[0]).optimize()
            found.append(replace(best, policy=(best.policy, states[i])))
        best = max(found, key=lambda optimum: optimum.value)
        return replace(best, local_optima=tuple((each.policy, each.value) for each in found))

    def _curves(self) -> list[Curves]:
        best, never = self.optimize(), self.gain(math.inf).value
        life, marks = self._failures.lifetime.mean(), [Mark("never", math.inf, never)]
        if best.policy < math.inf:
            life = max(life, best.policy)
            marks.append(Mark(f"best {self._clock}", best.policy, best.value))
        t = np.linspace(0, 4 * life, 301)[1:]
        gain = self.gain(t)
        low = min(never, gain.value[t.size // 4 :].min())
        span = best.value - low or abs(low) or 1.0
        lines, shown = {"gain": gain}, (low - span, best.value + span / 2)
        return [
            Curves(self._title, self._clock, "gain per unit time", t, lines, marks, y_range=shown)
        ]


class Block(_Timed):
    """A reset to the start every period, with a policy of repairs between."""

    _title, _clock = "Block replacement", "period"

    def __init__(self, failures: FailureModel, compiled: Compiled, cost: float) -> None:
        super().__init__(failures, cost)
        self._compiled = compiled

    def _curve(self, t: Vector, request: Request) -> tuple[Bounded, Vector]:
        earned, turnover = totals.gain_up_to(self._compiled, t, request)
        return (earned - self._cost) / t, (turnover + self._cost) / t

    def _never(self, request: Request) -> tuple[Bounded, Any]:
        return totals.long_run_gain(self._compiled, request)

    def _marginal(self, t: Vector, request: Request) -> Bounded:
        compiled = self._compiled
        found = evolve(compiled.rates, compiled.start, t, request, rewards=[compiled.gain])
        return bounded(found)[:, 0]

    def _end(self) -> float:
        request = Request(_SETTLED / 10, 0.0)
        (limit, size), end = self._never(request), self._failures.lifetime.mean()
        while end * self._compiled.process.fastest < _MOST_JUMPS:
            rates = self._marginal(end * np.linspace(0.5, 1, 8), request)
            gap = np.abs(rates.value - limit.value)
            if np.all(gap <= _SETTLED * size + rates.error + limit.error):
                break
            end *= 4
        return end

    def _restarting(self, start: Vector) -> Self:
        process = replace(self._compiled.process, start=start)
        compiled = Compiled(process, self._compiled.policy)
        return type(self)(self._failures._started(start), compiled, self._cost)


class Age(_Timed):
    """A reset to the start at a fixed age, or at a failure if that comes first."""

    _title, _clock = "Age replacement", "age"

    def __init__(
        self, failures: FailureModel, income: Vector, cost: float, failure_cost: Any
    ) -> None:
        super().__init__(failures, cost)
        self._income, self._failure_cost = income, failures._per_type(failure_cost, "failure_cost")

    @cached_property
    def _columns(self) -> list[Vector]:
        """In each state: 1, income less the failures' cost, and the size of those two."""
        failing, income, costs = self._failures._failing, self._income, self._failure_cost
        size = np.abs(income) + failing @ np.abs(costs)
        return [np.ones(income.size), income - failing @ costs, size]

    def _curve(self, t: Vector, request: Request) -> tuple[Bounded, Vector]:
        model, columns = self._failures, self._columns
        found = evolve(model._rates, model._start, t, request, rewards=columns[:1], totals=columns)
        # Rounding the leak changes the weight of each surviving path by at most this share.
        share = drift(model._rounding + totals.SUM_ROUNDING, model._rates.leak.max(), t)[:, None]
        moved = share * found.value[:, [0, 1, 3, 3]]
        read = bounded(found, moved)
        alive, length, earned, size = (read[:, k] for k in range(4))
        scale = (size.value + self._cost * alive.value) / length.value
        return (earned - alive * self._cost) / length, scale

    def _never(self, request: Request) -> tuple[Bounded, Any]:
        model = self._failures
        time = model._solver(request, forward=True)(model._start)
        length, earned, size = (time.weighted(column) for column in self._columns)
        earned = earned.widened(input_error=(model._rounding + totals.SUM_ROUNDING) * size.value)
        return earned / length, size.value / length.value

    def _marginal(self, t: Vector, request: Request) -> Bounded:
        model, (ones, earned, _) = self._failures, self._columns
        columns = [ones, earned + self._cost * model._rates.leak]
        read = bounded(evolve(model._rates, model._start, t, request, rewards=columns))
        return read[:, 1] / read[:, 0]

    def _end(self) -> float:
        return float(self._failures.lifetime.isf(_SETTLED))

    def _restarting(self, start: Vector) -> Self:
        started = self._failures._started(start)
        return type(self)(started, self._income, self._cost, self._failure_cost)
