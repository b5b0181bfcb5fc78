"""Age replacement of a system under birth shocks. Equation numbers are those of Liu (2019)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsemc.core.arguments import NONNEGATIVE, TIME, whole
from sparsemc.core.chain import CTMC
from sparsemc.core.display.curves import Curves
from sparsemc.core.request import ATOL, RTOL, Request
from sparsemc.core.result import Result
from sparsemc.errors import ConvergenceError, ModelError, warn
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.reliability.optimum import Optimum, best_of, least_best, local_minima
from sparsemc.reliability.shocks import by_level, pictures, scan
from sparsemc.reliability.shocks.birth.cycle import Costs, Cycle, Stretch
from sparsemc.reliability.shocks.birth.limiting_rates import limiting_rates
from sparsemc.reliability.shocks.birth.model import BirthShocks, renewed_chain
from sparsemc.reliability.shocks.birth.run_to_failure import Never, run_to_failure
from sparsemc.reliability.shocks.birth.survivors import late_rates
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

Formula = Callable[[Stretch], tuple[Bounded, Any]]


class AgeReplacement:
    """Replace a system at its fatal shock, or at a planned age if that comes first.

    Parameters
    ----------
    shocks
        The ``BirthShocks`` of the system.
    unplanned_cost, planned_cost
        The cost of a replacement at a fatal shock, and at the planned age.
    repair_cost, running_cost
        Entry ``k`` is the cost of repairing shock ``k + 1``, or the cost per unit time after ``k``
        shocks. Each is a constant, a list whose last entry repeats, or a function of ``k``. An
        entry may be a function of age, and a function of two arguments takes ``k`` and the age.
    max_shocks_cost
        Under policy N, the cost of the planned replacement at shock ``max_shocks + 1``, where that
        shock would have been minor. By default it is ``unplanned_cost``.

    Each method takes one age or an array of them, which costs hardly more. ``inf`` means never.

    Examples
    --------
    >>> from sparsemc import PhaseType
    >>> shocks = BirthShocks(PhaseType.erlang(3, 2.4), survive=[1, 0.9, 0.5])
    >>> best = AgeReplacement(shocks, 1500, 300, repair_cost=50).optimize()
    >>> print(f"{best.policy:.3f} {best.value:.2f} {best.saving:.2f}")
    2.263 216.57 128.69
    """

    #: The cost of a replacement at a fatal shock and of one by policy N, if the latter was given.
    _at_shocks: tuple[float, float] | None = None

    def __init__(
        self,
        shocks: BirthShocks,
        unplanned_cost: float,
        planned_cost: float,
        repair_cost: Any = 0,
        running_cost: Any = 0,
        max_shocks_cost: float | None = None,
    ) -> None:
        if not isinstance(shocks, BirthShocks):
            raise ModelError(f"shocks is a {type(shocks).__name__}. Give a BirthShocks.")
        self._shocks, self._levels = shocks, shocks._levels
        self._unplanned = NONNEGATIVE.one(unplanned_cost, "unplanned_cost")
        self._planned = NONNEGATIVE.one(planned_cost, "planned_cost")
        self._costs = Costs(
            by_level.costs(repair_cost, "repair_cost"), by_level.costs(running_cost, "running_cost")
        )
        self._cycles: dict[float, Cycle] = {}
        if max_shocks_cost is not None:
            self._at_shocks = self._unplanned, NONNEGATIVE.one(max_shocks_cost, "max_shocks_cost")
            self._charge_by_shock(*self._at_shocks)
            most = self._levels.max_shocks
            if most < math.inf and self._levels.minor(int(most)) == 0:
                warn(
                    f"max_shocks_cost is never paid, since shock {most + 1} is fatal anyway and so "
                    "costs unplanned_cost. Lower max_shocks, or raise survive for that shock."
                )

    def _charge_by_shock(self, fatal: float, planned: float) -> None:
        """Let every replacement at a shock cost the lesser price, and surcharge the rest."""
        if self._levels.max_shocks < math.inf:
            self._unplanned = least = min(fatal, planned)
            surcharge = partial(_surcharge, self._levels, fatal - least, planned - least)
            self._costs = self._costs._replace(surcharge=by_level.costs(surcharge, "surcharge"))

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

    def _ask(self, age: Any, rtol: float, atol: float, formula: Formula, limit: str) -> Result:
        """A formula at each age. ``limit`` names its value at infinity, for ``_at_infinity``."""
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
                if limit not in Never._fields and floor == LEAST_FLOOR:
                    stretch = self._among_survivors(stretch, chosen, cycle.count)
                answer[finite], scale[finite] = formula(stretch)
                method, proved = stretch.method, stretch.proved
            if not finite.all():
                answer[~finite], scale[~finite], certain = self._at_infinity(limit)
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

    def _cost(self, at: Stretch) -> Bounded:
        return self._planned * at.survival + self._unplanned * at.failed + at.spent

    def _marginal(self, at: Stretch) -> tuple[Bounded, Any]:
        return self._per_survivor(*at.ratios)

    def _per_survivor(
        self, alive: Bounded, failing: Bounded, spending: Bounded
    ) -> tuple[Bounded, Any]:
        premium = Bounded.of(self._unplanned) - self._planned
        size = np.abs(premium.value) * failing + spending
        return (premium * failing + spending) / alive, (size / alive).value

    def _rate(self, at: Stretch) -> tuple[Bounded, Any]:
        rate, new = self._cost(at) / at.length, at.length.value == 0
        rate[new] = Bounded.of(math.inf) if self._planned else self._marginal(at)[0][new]
        return rate, rate.value

    def _optimality(self, at: Stretch) -> tuple[Bounded, Any]:
        (marginal, size), cost = self._marginal(at), self._cost(at)
        return marginal * at.length - cost + self._planned, size * at.length.value + cost.value

    def cycle_length(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The mean time between replacements, ``L``."""
        return self._ask(age, rtol, atol, lambda at: (at.length, at.length.value), "length")

    def cycle_cost(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The mean cost from one replacement to the next, ``C``."""
        return self._ask(age, rtol, atol, lambda at: (cost := self._cost(at), cost.value), "cost")

    def cost_rate(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The long-run cost per unit time, ``J = C / L`` (4.3)."""
        return self._ask(age, rtol, atol, self._rate, "rate")

    def marginal_cost(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The cost per unit time of putting the replacement off, ``phi`` (4.5).

        At ``inf`` it is the limit, as an estimate. If ``phi`` increases, the best age is finite
        just if that limit exceeds ``cost_rate(inf)`` (Theorem 2).
        """
        return self._ask(age, rtol, atol, self._marginal, "marginal")

    def optimality(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """``Q = phi L - C + planned_cost`` (4.6). ``J`` rises where it exceeds ``planned_cost``."""
        return self._ask(age, rtol, atol, self._optimality, "optimality")

    def _slope(self, ages: Vector) -> Vector:
        excess = self._optimality(self._cycle(ages.max()).at(ages))[0] - self._planned
        return np.where(excess.error < math.inf, excess.signed(), 0.0)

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
            rates = self.cost_rate(np.linspace(0, end, 9)[1:], rtol=1e-3)
            rate, least = rates.value[-1], min(least, rates.value.min())
            rising = self._slope(np.array([end]))[0] > 0
            soaring = rising and never.value == math.inf and rate > _SOARING * least
            # A cost rate that still falls, and is below its limit, has a minimum further out.
            ahead = not rising and rate + rates.error[-1] < never.value - never.error
            if soaring or shocks >= (_MOST_SCANNED if ahead else _LEAST_SCANNED):
                break
        return end

    def optimize(self, *, rtol: float = RTOL, atol: float = ATOL) -> Optimum:
        """The age of least cost rate, among all local minima and never (``inf``).

        ``saving`` is the gain over running to failure. Liu's Theorem 3 takes the first crossing
        of ``Q`` for the optimum, which it need not be.
        """
        try:
            never, missed = self.cost_rate(math.inf, rtol=rtol, atol=atol), None
        except ConvergenceError as error:  # A finite age may win all the same.
            never, missed = error.result, error
        end = self._scanned(rtol)
        grid = scan.grid(self._cycle(end).fastest, end)
        ages = local_minima(self._slope, grid, exact=self._exact_slope)
        ages = [0.0 if age == grid[0] and not self._planned else age for age in ages]
        best = best_of(ages, lambda age: self.cost_rate(age, rtol=rtol, atol=atol), never)
        if missed and best.policy == math.inf:
            raise missed
        return replace(best, stats={"run_to_failure": never.value, "scanned_to": end})

    def best_max_shocks(
        self, most: int, age: float = math.inf, *, rtol: float = RTOL, atol: float = ATOL
    ) -> Optimum:
        """The best N of policy N, which replaces at shock N + 1 at the latest.

        Parameters
        ----------
        most
            The greatest N that is tried, from 0 on. Any ``max_shocks`` of the shocks is set aside.
        age
            The planned age that goes with each N; by default none.
        rtol, atol
            The tolerances of each cost rate.

        Returns
        -------
        Optimum
            ``policy`` is the least N that cannot be told from the best, and ``value`` its cost
            rate. ``stats["cost_rates"]`` has that of each N, up to one that no system outlives.

        Examples
        --------
        >>> from sparsemc import PhaseType
        >>> shocks = BirthShocks(PhaseType.exponential(1), survive=[0.9, 0.8, 0.5, 0.2])
        >>> best = AgeReplacement(shocks, 10, 2, max_shocks_cost=2).best_max_shocks(10)
        >>> best.policy, round(best.value, 6)
        (1, 2.231579)
        """
        age, rates = TIME.one(age, "age"), []
        for limit in range(whole(most, "most", 0) + 1):
            policy = self._limited(limit)
            rates.append(policy.cost_rate(age, rtol=rtol, atol=atol))
            if policy._levels.minor(limit) == 0:
                break
        values, errors = np.array([(rate.value, rate.error) for rate in rates]).T
        best, error = least_best(values, errors)
        proved = all(rate.proved for rate in rates)
        return Optimum(best, float(values[best]), error, proved, stats={"cost_rates": values})

    def _limited(self, max_shocks: int) -> AgeReplacement:
        """The same costs under another policy N."""
        other = AgeReplacement(self._shocks._limited(max_shocks), self._unplanned, self._planned)
        other._costs = Costs(self._costs.repair, self._costs.running)
        if self._at_shocks is not None:
            other._charge_by_shock(*self._at_shocks)
        return other

    def _exact_slope(self, ages: Vector) -> Vector:
        return self._optimality(self._cycle(ages.max()).at(ages))[0].value - self._planned

    @cached_property
    def chain(self) -> CTMC:
        """The chain of the shocks, run to failure. Unless a cost depends on age, it has the
        reward ``cost``, whose long-run average is ``cost_rate(inf)``.
        """
        ladder = self._shocks._unfolded(*self._costs)
        numbers, functions = self._costs.split(ladder.survive)
        numbers[ladder.levels :] *= ladder.survive
        numbers[ladder.levels :] += self._unplanned * (1 - ladder.survive)
        numbers += self._costs.surcharges(ladder.levels)
        cost = ladder.spread(numbers[None, :]).toarray()[0]
        return renewed_chain(ladder, {} if functions else {"cost": cost})

    def _curves(self) -> list[Curves]:
        return pictures.age_curves(self)


def _surcharge(levels: Levels, fatal: float, planned: float, k: int) -> float:
    """The mean of two prices over the outcomes of shock ``k + 1``."""
    minor = levels.minor(k)
    return fatal * (1 - minor) + planned * minor * (k == levels.max_shocks)
