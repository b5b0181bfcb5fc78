"""The mean times at work and in repair between replacements, for any ``L`` and ``N``."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsemc.core import memory
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.phase_type import PhaseType, closure
from sparsemc.phase_type.phases import earned
from sparsemc.reliability.shocks.levels import mean_of, mean_times
from sparsemc.reliability.shocks.run_shocks.model import RunShocks
from sparsemc.reliability.shocks.run_shocks.sub_cycles import SubCycles
from sparsemc.solvers.lifetimes.series import FLOOR, Readings

#: At first, no more sub-cycles are built than this, nor any whose wear is so many times as fast.
_FIRST_COUNT, _FIRST_SPEED = 64, 100.0
#: Powers of a ratio stay within this factor of 1, so that rates and means remain finite.
_WIDEST = 1e250


class Spell(NamedTuple):
    """The mean times at work and in repair, and their derivatives in ``L``."""

    work: Bounded
    repair: Bounded
    working: Bounded
    repairing: Bounded
    method: str
    proved: bool


class WorkingTime:
    """A sub-cycle does not depend on later ones, so one pass serves every smaller ``N``."""

    def __init__(
        self,
        runs: RunShocks,
        wear: PhaseType,
        wear_ratio: float,
        repair: PhaseType,
        repair_ratio: float,
    ) -> None:
        self._runs, self._wear, self._wear_ratio = runs, wear, wear_ratio
        self.repair, self._repair_ratio = repair, repair_ratio
        self._cycles: dict[tuple[float, bool], SubCycles] = {}
        self._solved: dict[int, Bounded] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _cycles={})  # Those in an old pickle have other fields.

    def wear_speeds(self, count: int) -> Vector:
        return _powers(self._wear_ratio, count, "wear_ratio")

    def repair_speeds(self, count: int) -> Vector:
        return _powers(self._repair_ratio, count, "repair_ratio")

    def operating(self, n: int) -> PhaseType:
        """The law of sub-cycle ``n`` (Theorem 3)."""
        wear = self._wear / self.wear_speeds(n)[-1]
        return wear.minimum(self._runs.lifetime) if self._runs._life.rates.leak.any() else wear

    def shock_count(self, n: int) -> float:
        """The total of the rate of shocks over sub-cycle ``n``."""
        runs, wear = self._runs, (self._wear / self.wear_speeds(n)[-1])._phases
        both = closure.minimum(wear, runs._life)
        shocks = np.tile(np.repeat(runs._gap.exit_rates, runs._automaton.order), wear.order)
        return float(both.start @ earned(both.rates, shocks)[0])

    @cached_property
    def _wear_means(self) -> tuple[float, float, float]:
        return mean_times([self._wear])[0]

    @cached_property
    def _repair_mean(self) -> Bounded:
        return mean_of(self.repair)

    @cached_property
    def _shock_mean(self) -> float:
        runs = self._runs
        if not runs._life.rates.leak.any():
            return math.inf
        return float(np.nan_to_num(runs.count.mean() * runs._gap.mean(), nan=math.inf))

    def _longest_means(self, count: int) -> Vector:
        """A bound on the mean of each sub-cycle."""
        return np.minimum(self._wear_means[0] / self.wear_speeds(count), self._shock_mean)

    def later_working_share(self, last: int, most: int) -> float:
        """A bound on work over work and repair, in sub-cycles ``last + 1`` to ``most``."""
        if self._wear_ratio >= 1 >= self._repair_ratio:  # The share only falls.
            most = last + 1
        work = self._longest_means(most)[last:]
        repair = self._repair_mean.value / self.repair_speeds(most - 1)[last - 1 :]
        return float((work / (work + repair)).max())

    def sub_cycles(self, count: int, floor: float, *, exactly: bool = False) -> SubCycles:
        """At least ``count`` sub-cycles. Those of an earlier call serve, unless they are stiff
        and fewer would not be.
        """
        kept = self._cycles.get((floor, True))
        if kept and (kept.count == count or (kept.count > count and not exactly)):
            return kept
        speeds, means = self.wear_speeds(count), self._longest_means(count)
        cycles = SubCycles(
            self._wear._phases, self._runs, speeds, means, self._wear_means[2], floor
        )
        kept = self._cycles.get((floor, cycles.gentle))
        if kept and (kept.count == count or (kept.count > count and not exactly)):
            return kept
        if not exactly:
            self._cycles[floor, cycles.gentle] = cycles
        return cycles

    def _first_count(self, count: int) -> int:
        growth = max(math.log(self._wear_ratio), 1e-9)
        return min(count, _FIRST_COUNT, 1 + int(math.log(_FIRST_SPEED) / growth))

    def _read(self, limits: Vector, count: int, floor: float) -> Readings:
        """The readings of ``count`` sub-cycles at finite limits, without those out of reach."""
        surely_reached = np.searchsorted(np.cumsum(self._longest_means(count)), limits.max()) + 1
        built = min(max(self._first_count(count), int(surely_reached)), count)
        while True:
            cycles = self.sub_cycles(built, floor)
            now, total, method, proved = cycles.at(limits)
            built, beyond = cycles.count, total[:, -1]
            if built >= count or (beyond.value <= np.maximum(floor, beyond.error)).all():
                break
            built = min(built + built // 2 + 1, count)
        memory.require(64 * limits.size * count, "The table of L and N", "Ask for fewer of either.")
        kept = np.r_[: min(built, count)]
        columns = np.append(kept, count + kept)
        reach = (beyond.value + beyond.error)[:, None]
        longest = np.append(self._wear_means[2] / self.wear_speeds(count), np.ones(count))
        zeros = np.zeros((limits.size, 2 * count))
        wide_now, wide_total = Bounded.of(zeros, reach), Bounded.of(zeros.copy(), reach * longest)
        wide_now[:, columns] = now[:, np.append(kept, built + kept)]
        wide_total[:, columns] = total[:, np.append(kept, built + kept)]
        return Readings(wide_now, wide_total, method, proved)

    def _means(self, count: int, floor: float) -> tuple[Bounded, bool]:
        """The mean of each sub-cycle, and whether its bound is proved."""
        cycles = self.sub_cycles(count, floor)
        if not cycles.gentle and (means := cycles.means()) is not None:
            return means[:count], True
        kept = self._cycles.get((floor, True))
        cycles = self.sub_cycles(
            max(self._first_count(count), min(kept.count if kept else 0, count)), floor
        )
        parts, proved = [Bounded.of(np.empty(0))], True
        if cycles.walks_to(math.inf):
            readings = cycles.at(np.array([math.inf]))
            parts, proved = [readings.total[0, : min(count, cycles.count)]], readings.proved
        for n in range(parts[0].value.size + 1, count + 1):
            if n not in self._solved:
                self._solved[n] = mean_of(self.operating(n))[None]
            parts.append(self._solved[n])
        return Bounded.joined(parts), proved

    def failures(self, limits: Vector, count: int) -> tuple[Bounded, str, bool]:
        now, total, method, proved = self._read(limits, count, FLOOR)
        return Bounded.joined([now[:, :count], total[:, -1:]], axis=1), method, proved

    def spell(self, limits: Vector, counts: Any, floor: float) -> Spell:
        """For ``limits`` and ``counts`` broadcast together; the first is one-dimensional."""
        count = int(np.max(counts, initial=1))
        distinct, rows = np.unique(limits, return_inverse=True)
        speeds = Bounded.rounded(self.repair_speeds(count - 1), 2)
        now, total = (Bounded.of(np.zeros((distinct.size, 2 * count))) for _ in range(2))
        finite, method, proved = distinct < math.inf, "sums of means", True
        if finite.any():
            now[finite], total[finite], method, proved = self._read(distinct[finite], count, floor)
        if not finite.all():
            total[-1, :count], means_proved = self._means(count, floor)
            total[-1, count:], proved = Bounded.of(1.0), proved and means_proved
        # Failure N is not repaired, and repair n takes the first mean over ratio**(n - 1). The
        # paper counts N repairs, and multiplies by that power.
        repairs, none = self._repair_mean / speeds, Bounded.of(np.zeros((distinct.size, 1)))
        pick = rows, np.asarray(counts, np.int64) - 1
        work, working = (part[:, :count].cumsum()[pick] for part in (total, now))
        repair, repairing = (
            Bounded.joined([none, part[:, count:-1] * repairs], axis=1).cumsum()[pick]
            for part in (total, now)
        )
        return Spell(work, repair, working, repairing, method, proved)


def _powers(ratio: float, count: int, what: str) -> Vector:
    if abs(math.log(ratio)) * (count - 1) > math.log(_WIDEST):
        raise ModelError(
            f"{what} is {ratio:g}, and its power {count - 1:,} is beyond the range of numbers. "
            "Allow fewer failures."
        )
    memory.require(64 * count, f"A cycle of {count:,} failures", "Allow fewer failures.")
    return ratio ** np.arange(count, dtype=float)
