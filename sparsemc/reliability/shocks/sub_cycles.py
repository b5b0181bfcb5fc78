"""The working time of a system under wear and run shocks, as a chain of sub-cycles.

A state is a sub-cycle, a wear phase, a gap phase and a run state, and the clock is working time:
equations (7) to (10) of Wen et al. (2022).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemc.core.chain import CTMC
from sparsemc.core.operators import blocks, kronsum, low_rank
from sparsemc.kernels.arrays import Vector
from sparsemc.phase_type.phases import Phases, require_room
from sparsemc.reliability.shocks.runs import RunShocks
from sparsemc.solvers.random_sum import RandomSumWalk
from sparsemc.solvers.renewals import RenewalWalk
from sparsemc.solvers.series import PlainWalk, Readings, Series
from sparsemc.solvers.stiff_readings import StiffReadings

#: The terms that a series may keep, which with their sums take about a gigabyte.
_MOST_TERMS = 3e7
#: Up to so many states, the stiff methods are faster than a walk of more than so many steps.
_SMALL_STATES, _SMALL_STEPS = 2000, 1e5


class SubCycles:
    """Sub-cycle ``n`` has the wear rates times ``speeds[n]``, and a mean of at most ``means[n]``.

    Its readers are the mass in each sub-cycle, and then the rate at which each ends. No phase of
    wear at speed 1 has a mean remaining time above ``longest``.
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
        self.fastest = float(speeds.max() * wear.rates.exit.max()) + float(
            runs._gap._phases.rates.exit.max()
        )
        self._order = wear.order * life.order
        small = self._order * self.count <= _SMALL_STATES
        self._most_steps = min(_MOST_TERMS / (2 * self.count), _SMALL_STEPS if small else np.inf)

    @property
    def gentle(self) -> bool:
        """Whether a walk can be expected to see all sub-cycles through."""
        return 2 * self.mean * self.fastest <= self._most_steps

    @cached_property
    def _wearing(self) -> Phases:
        """The wear of all sub-cycles side by side, each with a mass of 1."""
        moves = sp.kron(sp.diags_array(self._speeds), self._wear.moves, format="csr")
        start = np.tile(self._wear.start, self.count)
        return Phases.of(start, 0.0, moves, np.kron(self._speeds, self._wear.rates.leak), False)

    def _readers(self, leak: Vector) -> sp.csr_array:
        """The sums over each sub-cycle's equal share of the states: plain, then of ``leak``."""
        places = np.arange(leak.size), leak.size // self.count * np.arange(self.count + 1)
        rows = [sp.csr_array((values, *places)) for values in (np.ones(leak.size), leak)]
        return sp.vstack(rows, format="csr")

    @cached_property
    def _series(self) -> Series:
        wear, life, floor = self._wearing, self._life, self._floor
        own = PlainWalk(wear.rates, wear.start, self._readers(wear.rates.leak), floor)
        gap, count = self._runs._gap._phases, self._runs._automaton
        common = RandomSumWalk(
            gap.rates.assembled(), gap.start, count.moves, count.start, count.rates.leak, floor
        )
        fastest_end = self._speeds * self._wear.rates.leak.max() + life.rates.leak.max()
        heights = np.append(np.ones(self.count), fastest_end)
        ceilings = np.append(self._longest / self._speeds, np.ones(self.count))
        return Series(RenewalWalk(own, common, floor), heights, ceilings, floor, self._most_steps)

    def walks_to(self, time: float) -> bool:
        """Whether the series gets to this time, which may be infinite."""
        promising = self.gentle or self.fastest * time <= self._most_steps
        return promising and self._series.reaches(time)

    def at(self, times: Vector) -> Readings:
        """The readings at times that are finite, or that the series gets to."""
        if self.walks_to(float(times.max())):
            return self._series.at(times)
        return self._stiff.at(times)

    @cached_property
    def _stiff(self) -> StiffReadings:
        part = self.chain._rates.restrict(~self.chain.labels["worn_out"])
        readers = self._readers(self._ending)
        if part.states is None:
            readers.resize(readers.shape[0], part.rates.n)
        start = part.take(np.asarray(self.chain.initial))
        return StiffReadings(part.rates, start, readers, self._floor)

    @cached_property
    def _ending(self) -> Vector:
        """The rate at which each state ends its sub-cycle: a sum, so rare ends do not cancel."""
        require_room(self._order * self.count, f"A chain of {self.count:,} sub-cycles")
        return np.add.outer(self._wearing.rates.leak, self._life.rates.leak).ravel()

    @cached_property
    def chain(self) -> CTMC:
        """An operator on the sub-cycles, whose links stay factored, and a last absorbing state."""
        ends = self._readers(self._ending)[self.count :].T
        n = ends.shape[0]
        start = np.kron(self._wear.start, self._life.start)
        starts = sp.block_diag([sp.csr_array(start[None, :])] * self.count + [[[1.0]]], "csr")[1:]
        within = kronsum(self._wearing.moves, self._life.moves)
        links = low_rank(sp.vstack([ends, sp.csr_array((1, self.count))]), starts)
        return CTMC.from_rates(
            blocks({(0, 0): within, (1, 1): sp.csr_array((1, 1))}) + links,
            initial=np.pad(start, (0, n + 1 - start.size)),
            labels={"worn_out": [n]},
            rewards={"working": np.arange(n + 1) < n},
            variables={"failures": np.arange(n + 1, dtype=np.int64) // start.size},
        )
