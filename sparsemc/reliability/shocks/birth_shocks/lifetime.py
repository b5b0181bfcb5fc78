"""The lifetime under shocks, which takes in more levels when it is asked far into its tail."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.phase_type import PhaseType
from sparsemc.phase_type.phases import Phases
from sparsemc.phase_type.source import Direct
from sparsemc.reliability.optimum import local_minima
from sparsemc.reliability.shocks import scan
from sparsemc.reliability.shocks.ladder import MOST_STEPS, Ladder, WindowWalk
from sparsemc.reliability.shocks.levels import MOST_LEVELS, Levels, ladder_of, phases_of
from sparsemc.solvers.lifetimes.series import LEAST_FLOOR, Series
from sparsemc.solvers.lifetimes.tails import Tails

#: Levels that are this many e-folds less likely than survival do not change it.
_MARGIN = 30.0
#: Nor do further levels, once doubling them changes the log of survival by less than this share.
_UNCHANGED = 1e-12
#: After this many mean lives, that test is blind to the powers of the time that levels add.
_AGELESS = 1e12
#: Two far levels whose logs of survival differ by this share are alike.
_ALIKE = 1e-6
#: From so many levels and states on, a window of them is much narrower than the whole.
_LONG_LEVELS, _LONG_STATES = 200, 20_000
#: A reading whose relative error exceeds this has met the window's floor.
_VAGUE = 1e-6
#: Turns of the hazard are sought until this share of systems is left.
_LEFT = 1e-15
#: The relative step of the hazard's derivative, and the relative change that may be noise.
_STEP, _NOISE = 1e-3, 1e-11


class _WindowTails(Tails):
    """The tails of a long ladder. Down to near underflow, only a window of levels is walked."""

    def __init__(self, ladder: Ladder, phases: Phases) -> None:
        super().__init__(phases.rates, phases.start)
        none = np.zeros(ladder.levels)
        observables = sp.csr_array(np.block([[none + 1, none], [none, 1 - ladder.survive]]))
        walk = WindowWalk(ladder, observables, LEAST_FLOOR)
        heights, ceilings = np.array([1.0, walk.rate]), np.array([math.inf, 1.0])
        self._series = Series(walk, heights, ceilings, MOST_STEPS)

    def _read(self, times: Vector, columns: list[int], depth: float) -> tuple[Vector, Vector]:
        if not self._series.reaches(times.max(initial=0.0)):
            return super()._read(times, columns, depth)
        now, total, _, _ = self._series.at(times)
        found = Bounded.joined([now, total[:, 1:]], axis=1)[:, columns]
        with np.errstate(divide="ignore"):
            offset, logs = np.zeros(times.size), np.log(found.value)
        vague = now.error[:, 0] > _VAGUE * now.value[:, 0]
        if depth == math.inf and vague.any():
            offset[vague], logs[vague] = super()._read(times[vague], columns, depth)
        return offset, logs


def _law_on(ladder: Ladder) -> Direct:
    law = Direct(phases_of(ladder))
    if ladder.levels >= _LONG_LEVELS and law.order >= _LONG_STATES:
        law._tails = _WindowTails(ladder, law.phases)
    return law


class Deepening(Direct):
    """The law on ``count`` levels. Its survival function lacks at most the reach of the next."""

    def __init__(self, levels: Levels, count: int) -> None:
        self._levels, self._cuts = levels, {count: _law_on(levels.cut(count))}
        super().__init__(self._cuts[count].phases)

    def __reduce__(self) -> tuple[Any, ...]:
        return Deepening, (self._levels, min(self._cuts))

    @cached_property
    def _half(self) -> Direct:
        return _law_on(self._levels.cut(min(self._cuts) // 2))

    def _serving(self, time: float, depth: float) -> Direct:
        """The shortest cut that is right up to ``time``."""
        levels, count, before = self._levels, min(self._cuts), math.inf
        if MOST_LEVELS <= count < levels.exact():  # No longer cut will confirm this one.
            before = self._half.log_sides(np.array([time]), depth)[1][0]
        while count < levels.exact():
            log_sf = self._cuts[count].log_sides(np.array([time]), depth)[1][0]
            if levels.log_reach(count) <= max(log_sf, -depth) - _MARGIN:
                break
            if log_sf > -depth and abs(log_sf - before) <= _UNCHANGED * abs(log_sf):
                break
            if count >= MOST_LEVELS:
                raise ModelError(
                    f"By time {time:g}, survivors have had more than {count:,} shocks. "
                    "Ask at an earlier time, or set max_shocks."
                )
            levels.log_reach(2 * count)
            count, before = int(min(2 * count, levels.exact())), log_sf
            if count not in self._cuts:
                self._cuts[count] = _law_on(levels.cut(count))
        return self._cuts[count]

    def _for_ever(self, time: float) -> Direct:
        """The first cut if the last survivors linger there, or else a far level that repeats."""
        ladders = (ladder_of([gap], np.array([q])) for gap, q in map(self._levels.far, (0, 1)))
        laws = [self._cuts[min(self._cuts)], *map(_law_on, ladders)]
        cut, far, next_far = (law.log_sides(np.array([time]), math.inf)[1][0] for law in laws)
        if max(far, next_far) <= cut:
            return laws[0]
        if not math.isclose(far, next_far, rel_tol=_ALIKE):
            raise ModelError(
                f"By time {time:g}, survivors have had countless shocks, and the late levels do "
                "not come to be alike. Ask at an earlier time, or set max_shocks."
            )
        return laws[1]

    def _read(self, read: Callable[[Direct, Vector], Any], times: Vector, depth: float) -> Any:
        """``read`` the law that serves each time."""
        late = np.zeros(times.size, bool)
        if depth == self._levels.exact() == math.inf:
            late = times > _AGELESS * self.moment(1)
        early = np.where(late, 0.0, times)
        found = np.array(read(self._serving(early.max(initial=0.0), depth), early))
        if late.any():
            found[..., late] = read(self._for_ever(times.max()), times[late])
        return found

    def log_sides(self, times: Vector, depth: float) -> tuple[Vector, Vector]:
        below, above = self._read(lambda law, t: law.log_sides(t, depth), times, depth)
        return below, above

    def log_density(self, times: Vector, depth: float) -> Vector:
        return self._read(lambda law, t: law.log_density(t, depth), times, depth)

    def hazard(self, times: Vector) -> Vector:
        return self._read(Direct.hazard, times, math.inf)


def turns(life: PhaseType, sign: int) -> list[float]:
    """The ages of the local minima of ``sign`` times the hazard."""

    def change(ages: Vector, noise: float = 0.0) -> Vector:
        around = life.hazard(np.outer(ages, 1 + _STEP * np.array([-2, -1, 1, 2])))
        rise = sign * (around @ [1, -8, 8, -1])
        return np.where(np.abs(rise) > noise * around[:, 0], rise, 0.0)

    grid = scan.grid(1 / life._source.time_scale, life.isf(_LEFT))
    ages = local_minima(lambda ages: change(ages, _NOISE), grid, exact=change)
    return [age for age in ages if age > grid[0]]
