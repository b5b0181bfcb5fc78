"""The working time of a system under wear and run shocks, as a chain of sub-cycles.

A state is a sub-cycle, a wear phase, a gap phase and a run state, and the clock is working time:
equations (7) to (10) of Wen et al. (2022).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemc.core.chain import CTMC, parts_of
from sparsemc.core.operators import blocks, kronsum, low_rank
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.phase_type.phases import Phases, require_room
from sparsemc.reliability.shocks.run_shocks.inversion import Inversion, Stages
from sparsemc.reliability.shocks.run_shocks.model import RunShocks, on_product
from sparsemc.reliability.shocks.run_shocks.random_sum import RandomSumWalk
from sparsemc.reliability.shocks.run_shocks.renewals import RenewalWalk
from sparsemc.solvers.lifetimes.prepared import DENSE_STATES, PreparedTransient
from sparsemc.solvers.lifetimes.series import PlainWalk, Readings, Series

#: The terms that a series may keep, which with their sums take about a gigabyte.
_MOST_TERMS = 3e7
#: On a small chain, the stiff methods are faster than a walk of more than so many steps.
_SMALL_STEPS = 1e5
#: So they are for any chain whose walk takes this many times the steps of its sub-cycles apart.
_WASTEFUL = 8
#: Where a walk cannot serve every time, it serves those within so many steps.
_EARLY_STEPS = 1e3
#: Sub-cycles whose speeds are within this factor are walked together, apart from the others.
_ALIKE = 8.0


class SubCycles:
    """Sub-cycle ``n`` has the wear rates times ``speeds[n]``, and a mean of at most ``means[n]``.

    Its observables are the mass in each sub-cycle, and then the rate at which each ends. No phase
    of wear at speed 1 has a mean remaining time above ``longest``.
    """

    def __init__(
        self,
        wear: Phases,
        runs: RunShocks,
        speeds: Vector,
        means: Vector,
        longest: float,
        floor: float,
    ) -> None:
        self._runs, life = runs, runs._life
        self._wear, self._life, self._speeds, self._floor = wear, life, speeds, floor
        self._longest = longest
        self.count, self.mean = speeds.size, float(means.sum())
        rates = speeds * wear.rates.exit.max() + runs._gap._phases.rates.exit.max()
        self.fastest = float(rates.max())
        self._order = wear.order * life.order
        small = self._order * self.count <= DENSE_STATES
        apart = means * rates
        worthwhile = max(_SMALL_STEPS, 0.0 if small else _WASTEFUL * apart.sum())
        self._most_steps = min(_MOST_TERMS / (2 * self.count), worthwhile)
        self._separable = _WASTEFUL * apart.max() <= self._most_steps

    @property
    def gentle(self) -> bool:
        """Whether a walk can be expected to see all sub-cycles through."""
        return 2 * self.mean * self.fastest <= self._most_steps

    @cached_property
    def _wearing(self) -> Phases:
        return _side_by_side(self._wear, self._speeds)

    @cached_property
    def _shocks(self) -> RandomSumWalk:
        return RandomSumWalk(self._runs._gap._phases, self._runs._automaton, self._floor)

    def _walk(self, speeds: Vector) -> RenewalWalk:
        wear = _side_by_side(self._wear, speeds)
        observables = _observables(wear.rates.leak, speeds.size)
        own = PlainWalk(wear.rates, wear.start, observables, self._floor)
        return RenewalWalk(own, self._shocks, self._floor)

    @cached_property
    def _series(self) -> Series:
        fastest_end = self._speeds * self._wear.rates.leak.max() + self._life.rates.leak.max()
        heights = np.append(np.ones(self.count), fastest_end)
        ceilings = np.append(self._longest / self._speeds, np.ones(self.count))
        return Series(self._walk(self._speeds), heights, ceilings, self._most_steps)

    def walks_to(self, time: float) -> bool:
        """Whether the series gets to this time, which may be infinite."""
        steps = self._most_steps / (_WASTEFUL if self._separable else 1)
        promising = self.gentle or self.fastest * time <= steps
        return promising and self._series.reaches(time)

    def at(self, times: Vector) -> Readings:
        """The readings at times that are finite, or that the series gets to."""
        if self.walks_to(float(times.max())):
            return self._series.at(times)
        if self._inversion is None:
            return self._stiff.at(times)
        early = self.fastest * times <= _EARLY_STEPS
        now, total = (Bounded.of(np.zeros((times.size, 2 * self.count))) for _ in range(2))
        if early.any() and self._series.reaches(times[early].max()):
            now[early], total[early], _, _ = self._series.at(times[early])
        else:
            early[:] = False
        now[~early], total[~early], method, proved = self._inversion.at(times[~early])
        return Readings(now, total, method, proved)

    @cached_property
    def _inversion(self) -> Inversion | None:
        return None if self._apart is None else Inversion(self._apart)

    def means(self) -> Bounded | None:
        """The mean of each sub-cycle with a proved bound, if they can be walked apart."""
        if self._apart is None:
            return None
        lost = 1.01 * sum(group.lost for group in self._apart) * self._longest / self._speeds
        return Bounded.joined([group.means for group in self._apart]).widened(lost)

    @cached_property
    def _apart(self) -> list[Stages] | None:
        """The sub-cycles each at its own pace, unless one of them is stiff in itself."""
        if not self._separable:
            return None
        sizes = np.floor(np.log(self._speeds) / np.log(_ALIKE))
        groups = []
        for speeds in np.split(self._speeds, 1 + np.flatnonzero(np.diff(sizes))):
            if (group := self._walk(speeds).apart(self._most_steps)) is None:
                return None
            groups.append(group)
        return groups

    @cached_property
    def _stiff(self) -> PreparedTransient:
        part = parts_of(self.chain).rates.restrict(~self.chain.labels["worn_out"])
        observables = _observables(self._ending, self.count)
        if part.states is None:
            observables.resize(observables.shape[0], part.rates.n)
        start = part.take(np.asarray(self.chain.initial))
        return PreparedTransient(part.rates, start, observables, self._floor, most_steps=0)

    @cached_property
    def _ending(self) -> Vector:
        """The rate at which each state ends its sub-cycle: a sum, so rare ends do not cancel."""
        require_room(self._order * self.count, f"A chain of {self.count:,} sub-cycles")
        return np.add.outer(self._wearing.rates.leak, self._life.rates.leak).ravel()

    @cached_property
    def chain(self) -> CTMC:
        """An operator on the sub-cycles, whose links stay factored, and a last absorbing state."""
        ends = _observables(self._ending, self.count)[self.count :].T
        n = ends.shape[0]
        start = np.kron(self._wear.start, self._life.start)
        starts = sp.block_diag([sp.csr_array(start[None, :])] * self.count + [[[1.0]]], "csr")[1:]
        within = kronsum(self._wearing.moves, self._life.moves)
        links = low_rank(sp.vstack([ends, sp.csr_array((1, self.count))]), starts)
        shape = self.count, self._wear.order, self._life.order
        return CTMC.from_rates(
            blocks({(0, 0): within, (1, 1): sp.csr_array((1, 1))}) + links,
            initial=np.pad(start, (0, n + 1 - start.size)),
            labels={"worn_out": [n]},
            rewards={"working": np.arange(n + 1) < n},
            variables={
                "failures": on_product(np.arange(self.count)[:, None, None], shape, self.count),
                "wear_phase": on_product(np.arange(self._wear.order)[:, None], shape, -1),
                **self._runs._variables(*shape[:2]),
            },
        )


def _side_by_side(wear: Phases, speeds: Vector) -> Phases:
    """The wear at each speed, each with a mass of 1."""
    moves = sp.kron(sp.diags_array(speeds), wear.moves, format="csr")
    start = np.tile(wear.start, speeds.size)
    return Phases.of(start, 0.0, moves, np.kron(speeds, wear.rates.leak), False)


def _observables(leak: Vector, count: int) -> sp.csr_array:
    """The sums over ``count`` equal shares of the states: plain, then of ``leak``."""
    places = np.arange(leak.size), leak.size // count * np.arange(count + 1)
    rows = [sp.csr_array((values, *places)) for values in (np.ones(leak.size), leak)]
    return sp.vstack(rows, format="csr")
