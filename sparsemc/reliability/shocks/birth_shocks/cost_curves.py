"""The cost of age replacement as a curve of the age, and where to seek its minima.

Equation numbers are those of Liu (2019).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from sparsemc.core.arguments import TIME
from sparsemc.core.request import ATOL, Request
from sparsemc.core.result import Result
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.reliability.optimum import local_minima
from sparsemc.reliability.shocks import scan
from sparsemc.reliability.shocks.birth_shocks.cycle import Costs, Cycle, Stretch
from sparsemc.reliability.shocks.birth_shocks.limiting_rates import limiting_rates
from sparsemc.reliability.shocks.birth_shocks.run_to_failure import Never, run_to_failure
from sparsemc.reliability.shocks.birth_shocks.survivors import late_rates
from sparsemc.reliability.shocks.levels import Levels
from sparsemc.reliability.shocks.scan import Found
from sparsemc.solvers.lifetimes.series import FLOOR, LEAST_FLOOR

#: Up to so many levels are built at once. Deeper chains start at the second size, and grow.
_BUILT_AT_ONCE, _FIRST_LEVELS = 20_000, 64
#: A chain is not grown past so many levels.
_DEEPEST = 2**20
#: Nor once systems get past a level that is this many times as fast as their age.
_EXPLOSIVE = 1e15
#: A system that may never fail is scanned over at least so many shocks, and at most the second.
_LEAST_SCANNED, _MOST_SCANNED = 256, 2**16
#: The scan ends sooner once a cost rate without bound has risen to this multiple of its least.
_SOARING = 1.5
#: Survival with this relative error at the least floor has underflowed, or nearly.
_BLURRED = 1e-9

#: A curve at some ages, and its size if nothing cancelled.
Formula = Callable[[Stretch], tuple[Bounded, Any]]


class CostCurves:
    """Formulas on the cycles of one system. It keeps a cycle for each floor, and deepens it."""

    def __init__(self, levels: Levels, costs: Costs, unplanned: float, planned: float) -> None:
        self._levels, self._costs = levels, costs
        self._unplanned, self._planned = unplanned, planned
        self._cycles: dict[float, Cycle] = {}

    def _cycle(self, age: float, floor: float = FLOOR) -> Cycle:
        """A cycle with the levels that matter until this age, which may be infinite."""
        levels, cycle = self._levels, self._cycles.get(floor)
        if cycle is None:
            count = levels.enough(floor, *self._costs, most=_BUILT_AT_ONCE)
            cycle = Cycle(
                levels, self._costs, _FIRST_LEVELS if count == math.inf else int(count), floor
            )
        while levels.log_reach(cycle.count) > math.log(floor) and not cycle.exact:
            if age < math.inf and cycle.escaped(age) <= floor:
                break
            cycle = Cycle(levels, self._costs, self._deeper(cycle, age, floor), floor)
        self._cycles[floor] = cycle
        return cycle

    def _deeper(self, cycle: Cycle, age: float, floor: float) -> int:
        """More levels than ``cycle`` has, and enough that their mean times add up to ``age``."""
        levels, count, fastest = self._levels, cycle.count, cycle.fastest
        while count < _DEEPEST and not math.inf > fastest * age > _EXPLOSIVE:
            depth = levels.depth(math.log(floor), 4 * count)
            count = int(min(depth, 4 * count))
            if count == depth or count >= levels.exact(*self._costs):
                return count
            if age < math.inf:
                means = levels.means(count)[0].value
                if means.sum() > age:
                    return count
                fastest = max(fastest, 1 / float(means.min()))
        if age == math.inf:
            raise ModelError(
                f"Systems may outlive {count:,} shocks, which is too many to follow to the end of "
                "life. Give costs that do not depend on age, lower survive, or set max_shocks."
            )
        raise ModelError(
            f"By age {age:g} the system may have had more than {count:,} shocks, "
            "or infinitely many. Ask at an earlier age, or set max_shocks."
        )

    @cached_property
    def _never(self) -> Never:
        return run_to_failure(self._levels, self._costs, self._unplanned, self._cycle)

    def ask(self, curve: str, age: Any, rtol: float, atol: float) -> Result:
        """At each age, the "length", "cost", "rate", "marginal" or "optimality" of a cycle."""
        formula: Formula = getattr(self, f"_{curve}")
        request = Request.checked(rtol, atol, "auto", None, ())
        ages = TIME.each(age, "age")
        finite = ages.ravel() < math.inf

        def compute(floor: float) -> Found:
            answer, scale = Bounded.of(np.zeros(ages.size)), np.zeros(ages.size)
            method, proved = "level by level", True
            if finite.any():
                chosen = ages.ravel()[finite]
                cycle = self._cycle(chosen.max(), floor)
                stretch = cycle.at(chosen)
                if curve not in Never._fields and floor == LEAST_FLOOR:
                    stretch = self._among_survivors(stretch, chosen, cycle.count)
                answer[finite], scale[finite] = formula(stretch)
                method, proved = stretch.method, stretch.proved
            if not finite.all():
                answer[~finite], scale[~finite], certain = self._at_infinity(curve)
                proved = proved and certain
            return Found(answer, method, proved, scale)

        return scan.to_tolerance(compute, request, ages)

    @cached_property
    def _limiting_rates(self) -> Bounded:
        return limiting_rates(self._levels, self._costs)

    def _at_infinity(self, name: str) -> tuple[Bounded, Any, bool]:
        """A curve's limit, its size if nothing cancelled, and whether its bound is proved."""
        if name in Never._fields:
            found = getattr(self._never, name)
            return found, found.value, self._never.proved
        failing, spending = self._limiting_rates[0], self._limiting_rates[1]
        if spending.value == math.inf:
            return spending, math.inf, False
        marginal, size = self._per_survivor(Bounded.of(1.0), failing, spending)
        if size <= marginal.error:  # A limit of 0 is judged against the first level's rates.
            size = self._unplanned / self._levels.gaps[0].mean()
        if name == "marginal":
            return marginal, size, False
        length, cost = self._never.length, self._never.cost
        if max(length.value, cost.value) == math.inf:
            raise ModelError(
                "There is no optimality function at an infinite age, since a whole life has no "
                "finite mean length or cost. Compare marginal_cost(inf) with cost_rate(inf)."
            )
        return marginal * length - cost + self._planned, size * length.value + cost.value, False

    def _among_survivors(self, at: Stretch, ages: Vector, count: int) -> Stretch:
        """Where survival is too small to divide by, give the rates per survivor in its place."""
        late = ~(at.survival.error < _BLURRED * at.survival.value)
        if not late.any():
            return at
        rates = late_rates(self._levels, self._costs, count, ages[late])
        for part, per_survivor in zip(at.ratios, (Bounded.of(1.0), *rates), strict=True):
            part[late] = per_survivor
        return at._replace(proved=False)

    def _length(self, at: Stretch) -> tuple[Bounded, Any]:
        return at.length, at.length.value

    def _cost(self, at: Stretch) -> tuple[Bounded, Any]:
        cost = self._planned * at.survival + self._unplanned * at.failed + at.spent
        return cost, cost.value

    def _marginal(self, at: Stretch) -> tuple[Bounded, Any]:
        return self._per_survivor(*at.ratios)

    def _per_survivor(
        self, alive: Bounded, failing: Bounded, spending: Bounded
    ) -> tuple[Bounded, Any]:
        premium = Bounded.of(self._unplanned) - self._planned
        size = np.abs(premium.value) * failing + spending
        return (premium * failing + spending) / alive, (size / alive).value

    def _rate(self, at: Stretch) -> tuple[Bounded, Any]:
        rate, new = self._cost(at)[0] / at.length, at.length.value == 0
        rate[new] = Bounded.of(math.inf) if self._planned else self._marginal(at)[0][new]
        return rate, rate.value

    def _optimality(self, at: Stretch) -> tuple[Bounded, Any]:
        (marginal, size), cost = self._marginal(at), self._cost(at)[0]
        return marginal * at.length - cost + self._planned, size * at.length.value + cost.value

    def _excess(self, ages: Vector) -> Bounded:
        """``Q - planned_cost``, which has the sign of the cost rate's slope."""
        return self._optimality(self._cycle(ages.max()).at(ages))[0] - self._planned

    def _slope(self, ages: Vector) -> Vector:
        excess = self._excess(ages)
        return np.where(excess.error < math.inf, excess.signed(), 0.0)

    def minima(self, rtol: float) -> tuple[list[float], float]:
        """The ages of the cost rate's local minima, and the age up to which they were sought."""
        end = self._scanned(rtol)
        grid = scan.grid(self._cycle(end).fastest, end)
        ages = local_minima(self._slope, grid, exact=lambda ages: self._excess(ages).value)
        return [0.0 if age == grid[0] and not self._planned else age for age in ages], end

    def _scanned(self, rtol: float) -> float:
        """The age up to which an optimum is sought."""
        if self._never.length.value == math.inf:
            return self._scanned_without_end()
        if self._levels.enough(FLOOR, *self._costs) < math.inf:
            return self._cycle(math.inf).end
        # No level is out of reach. But a later age costs at least what failures and running have
        # cost so far, over at most a whole life.
        never = self._never
        least = never.rate.value - never.rate.error
        for shocks, end in self._ever_later():
            at = self._cycle(end).at(end * np.geomspace(1e-3, 1, 32))
            least = min(least, self._rate(at)[1].min())
            later = (self._unplanned * at.failed + at.spent)[-1] / never.length
            if shocks >= _MOST_SCANNED or (
                shocks >= _LEAST_SCANNED and later.value >= (1 - rtol) * least
            ):
                break
        return end

    def _ever_later(self) -> Iterator[tuple[int, float]]:
        """Numbers of shocks that double, each with the mean time that it takes."""
        lengths = (part.length for part in (self._levels.gaps, *self._costs))
        shocks = 8 * int(max([1, *(length for length in lengths if length < math.inf)]))
        while True:
            yield shocks, float(self._levels.means(shocks)[0].value.sum())
            shocks *= 2

    def _scanned_without_end(self) -> float:
        least, never = math.inf, self._never.rate
        for shocks, end in self._ever_later():
            rates = self.ask("rate", np.linspace(0, end, 9)[1:], 1e-3, ATOL)
            rate, least = rates.value[-1], min(least, rates.value.min())
            rising = self._slope(np.array([end]))[0] > 0
            soaring = rising and never.value == math.inf and rate > _SOARING * least
            # A cost rate that still falls, and is below its limit, has a minimum further out.
            ahead = not rising and rate + rates.error[-1] < never.value - never.error
            if soaring or shocks >= (_MOST_SCANNED if ahead else _LEAST_SCANNED):
                break
        return end
