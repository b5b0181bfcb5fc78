"""One cycle of a system under birth shocks, from new until a given age or the fatal shock."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.piecewise import Antiderivative
from sparsemc.reliability.shocks import scan
from sparsemc.reliability.shocks.birth_shocks.level_readings import LevelReadings
from sparsemc.reliability.shocks.by_level import ByLevel, at_ages, cost
from sparsemc.reliability.shocks.ladder import MOST_STEPS, WindowWalk
from sparsemc.reliability.shocks.levels import Levels, phases_of
from sparsemc.solvers.lifetimes.prepared import DENSE_STATES, PLAIN_STEPS, PreparedTransient
from sparsemc.solvers.lifetimes.series import FLOOR, LEAST_FLOOR, Readings, Series, heights_of

#: The observables: survival, failure density, the costs that do not depend on age, and the rate
#: of passing the last level. One for each function of age follows.
_ALIVE, _FAILING, _SPENDING, _ESCAPING = range(4)
#: Chains up to this work a step are first walked on all states, which needs no compiler.
_SMALL_WORK = 20_000
#: A small chain whose tail outlasts so many steps, and so many mean lives, is left to squaring.
_QUICK_STEPS, _LIVES_WALKED = 1e5, 200
#: The accuracy of the quadrature of costs that depend on age.
_QUADRATURE_RTOL = 1e-12
#: A floor leaves room for costs that differ by this factor.
_MILD_SPREAD = 1e6
#: On a large chain, more functions of age than this are read level by level.
_MOST_OBSERVABLES = 32
#: The ages that are then read together.
_AGES_AT_ONCE = 4096
#: The roundings that make a surcharge, and add it to a repair cost.
SURCHARGE_ROUNDINGS = 6


class Costs(NamedTuple):
    """By level: the cost of repairing the shock that ends it, and the cost per unit time.

    ``surcharge`` is what that shock's replacement costs on average, beyond the cheapest kind.
    """

    repair: ByLevel[Any]
    running: ByLevel[Any]
    surcharge: ByLevel[Any] = ByLevel(0.0, "surcharge", cost)

    def surcharges(self, count: int) -> Vector:
        """The surcharges in the places that ``split`` gives to the repairs."""
        return np.append(np.zeros(count), self.surcharge.first(count))

    def split(self, survive: Vector) -> tuple[Vector, list[tuple[Any, str, list[int]]]]:
        """Running and then repair costs by level: those that are numbers, and the functions.

        A function comes with its name and its places. A shock that is always fatal has no repair.
        """
        repairs = self.repair.first(survive.size - int(survive[-1] == 0))
        entries = self.running.first(survive.size) + repairs
        numbers = np.zeros(2 * survive.size)
        functions: dict[int, tuple[Any, str, list[int]]] = {}
        for place, entry in enumerate(entries):
            if not callable(entry):
                numbers[place] = entry
                continue
            name = f"{('running', 'repair')[place // survive.size]}_cost[{place % survive.size}]"
            functions.setdefault(id(entry), (entry, name, []))[2].append(place)
        return numbers, list(functions.values())


class Stretch(NamedTuple):
    """At each age: Liu's ``S``; ``S``, ``h_s`` and ``c`` up to a factor; and their integrals."""

    survival: Bounded
    ratios: tuple[Bounded, Bounded, Bounded]
    length: Bounded
    failed: Bounded
    spent: Bounded
    method: str
    proved: bool


class Cycle:
    """The first ``count`` levels, computed down to the probability ``floor``."""

    def __init__(self, levels: Levels, costs: Costs, count: int, floor: float) -> None:
        self.count = count
        self.exact = count >= levels.exact(*costs)
        survive = levels.survival(count)
        numbers, self._functions = costs.split(survive)
        # Mass that is dropped is charged at the highest cost, so steep costs need a lower floor.
        surcharges = costs.surcharges(count)
        prices, self._surcharged = np.append(numbers, surcharges), bool(surcharges.any())
        spread = float(prices.max()) / float(prices.min(where=prices > 0, initial=np.inf))
        self.floor = max(floor / max(spread / _MILD_SPREAD, 1.0), LEAST_FLOOR)
        places = [function[2] for function in self._functions]
        states = sum(gap.order for gap in levels.gaps.first(count))
        self._by_level = len(places) > _MOST_OBSERVABLES and states > DENSE_STATES
        observables = _observables(survive, numbers, surcharges, places, self.exact)
        self._payers = observables[_ESCAPING + 1 :]
        self._observables = observables[: _ESCAPING + 1] if self._by_level else observables
        means, longest = levels.means(count)
        self._life = float(np.cumprod(np.append(1.0, survive[:-1])) @ means.value)
        self._all_levels = self._observables @ np.append(means.value, np.ones(count))
        survive[-1] *= self.exact
        self._ladder = levels.ladder(survive)
        with np.errstate(divide="ignore"):
            self._life += means.value[-1] * (1 / (1 - survive[-1]) - 1)
            self._longest = 1.01 * (longest[:-1].sum() + longest[-1] / (1 - survive[-1]))
        self.fastest = float(self._ladder.within.exit.max())
        self._integral: tuple[float, Antiderivative] | None = None

    @cached_property
    def _state_observables(self) -> sp.csr_array:
        return self._ladder.spread(self._observables)

    @cached_property
    def _limits(self) -> tuple[Vector, Vector]:
        """Bounds on each observable, and on its integral."""
        heights = heights_of(self._state_observables)
        ceilings = np.array([height and height * self._longest for height in heights])
        ceilings[[_FAILING, _ESCAPING]] = 1.0
        return heights, ceilings

    @cached_property
    def _prepared(self) -> PreparedTransient:
        phases = phases_of(self._ladder)
        return PreparedTransient(
            phases.rates,
            phases.start,
            self._state_observables,
            self.floor,
            mean_life=self._life,
            ceilings=self._limits[1],
            most_steps=PLAIN_STEPS * (self._ladder.within.work <= _SMALL_WORK),
            idle_rate=self.fastest,
        )

    @cached_property
    def _window(self) -> Series:
        steps = MOST_STEPS
        if self._ladder.within.n <= DENSE_STATES:
            steps = min(steps, max(_QUICK_STEPS, _LIVES_WALKED * self.fastest * self._life))
        return Series(WindowWalk(self._ladder, self._observables, self.floor), *self._limits, steps)

    def _read(self, ages: Vector) -> Readings:
        """Walk on a window of levels, unless the chain is small enough or too stiff."""
        latest = float(ages.max(initial=0.0))
        plain = self._ladder.within.work <= _SMALL_WORK and self._prepared.walks_to(latest)
        stiff = self.fastest * min(latest, self._life) > MOST_STEPS
        if not (plain or stiff) and self._window.reaches(latest):
            return self._window.at(ages)
        return self._prepared.at(ages)

    def escaped(self, age: float) -> float:
        """The probability of having passed the last level by this age."""
        return 0.0 if self.exact else float(self._read(np.array([age])).total.value[0, _ESCAPING])

    @cached_property
    def end(self) -> float:
        """An age that hardly any system reaches. The system must fail in a finite mean time."""
        return scan.end_of(lambda ages: self._read(ages).now[:, _ALIVE], self._life)

    def at(self, ages: Vector) -> Stretch:
        now, total, method, proved = self._read(ages)
        if not self.exact:  # Later levels are taken to read as much as a visit to all these does.
            escaped = total.value[:, [_ESCAPING]]
            now = now.widened((now.value[:, [_ESCAPING]] + escaped / self._life) * self._all_levels)
            total = total.widened(escaped * self._all_levels)
        spending, spent = now[:, _SPENDING], total[:, _SPENDING]
        if self._surcharged:
            rounding = Bounded.rounded(1.0, SURCHARGE_ROUNDINGS)
            spending, spent = rounding * spending, rounding * spent
        if self._functions:
            spending = spending + self._ageing(ages, now)
            spent = spent + self.aged(ages)
        proved = proved and self.exact and not self._functions
        alive, length, failed = now[:, _ALIVE], total[:, _ALIVE], total[:, _FAILING]
        ratios = alive * 1.0, now[:, _FAILING], spending
        return Stretch(alive, ratios, length, failed, spent, method, proved)

    def _ageing(self, ages: Vector, now: Bounded) -> Bounded:
        """The rate of the costs that depend on age. They are asked only where they are met."""
        if self._by_level:
            parts = np.split(ages, range(_AGES_AT_ONCE, ages.size, _AGES_AT_ONCE))
            value, alive = np.concatenate([*map(self._ageing_by_level, parts)]), now[:, _ALIVE]
            blur = alive.error / np.maximum(alive.value, alive.error)
            return Bounded(value, value * (blur + _QUADRATURE_RTOL))
        rate = Bounded.of(np.zeros(ages.size))
        for column, (function, name, _) in enumerate(self._functions, _ESCAPING + 1):
            met = now.value[:, column] > 0
            if met.any():
                rate[met] = rate[met] + now[met, column] * at_ages(function, ages[met], name)
        return rate

    @cached_property
    def _level_readings(self) -> LevelReadings:
        return LevelReadings(self._ladder, self.floor)

    def _ageing_by_level(self, ages: Vector) -> Vector:
        weights = sp.csc_array(self._level_readings.at(ages) @ self._payers.T)
        rate, ends = np.zeros(ages.size), weights.indptr
        for column in np.flatnonzero(np.diff(ends)).tolist():
            function, name, _ = self._functions[column]
            met = slice(ends[column], ends[column + 1])
            rows = weights.indices[met]
            rate[rows] += weights.data[met] * at_ages(function, ages[rows], name)
        return rate

    def aged(self, ages: Vector) -> Bounded:
        """The integral of the costs that depend on age, whose error is an estimate."""
        ages = np.minimum(ages, 2 * self.end) if ages.max() > 64 * self._life else ages
        latest = max(float(ages.max()), 1e-300)
        if self._integral is None or self._integral[0] < latest:
            self._integral = latest, self._integrated(latest)
        value, error = self._integral[1](ages)
        if latest > self._life and latest > self.end:  # A growing cost can outweigh a lost trace.
            error = error + np.maximum(value - self._integral[1](np.array([self.end]))[0], 0.0)
        return Bounded(value, error + value * (self._blur(latest) + _QUADRATURE_RTOL))

    def _blur(self, latest: float) -> Any:
        """The relative error of the readings that make up most of an integral."""
        length = self._read(np.array([min(latest, self._life)])).total[0, _ALIVE]
        return length.error / length.value

    def _integrated(self, latest: float) -> Antiderivative:
        def rate(ages: Vector) -> Vector:
            return self._ageing(ages, self._read(ages).now).value

        edges = np.unique(np.append(scan.grid(self.fastest, latest)[::-8], 0.0))
        early = edges[1:][edges[1:] <= self._life]
        size = float(np.trapezoid(rate(early), early)) if early.size else 0.0
        rtol = max(_QUADRATURE_RTOL, self._blur(latest) / 100)
        # A lower floor means that more was asked for, such as the tiny cost of an early age.
        share = 1e-3 * (self.floor / FLOOR) ** 0.25
        return Antiderivative(rate, edges, rtol, share * rtol * size)


def _observables(
    survive: Vector, numbers: Vector, surcharges: Vector, places: list[list[int]], exact: bool
) -> Any:
    """A row per observable, on each level's mass and then on each level's outflow."""
    count = survive.size
    paying = np.concatenate([np.ones(count), survive])
    fixed = np.zeros((_ESCAPING + 1, 2 * count))
    fixed[_ALIVE, :count], fixed[_FAILING, count:] = 1.0, 1 - survive
    fixed[_SPENDING] = numbers * paying + surcharges
    fixed[_ESCAPING, -1] = 0.0 if exact else survive[-1]
    columns = np.array([place for group in places for place in group], np.int64)
    rows = np.repeat(np.arange(len(places)), [len(group) for group in places])
    ageing = sp.csr_array((paying[columns], (rows, columns)), shape=(len(places), 2 * count))
    return sp.vstack([sp.csr_array(fixed), ageing], format="csr")
