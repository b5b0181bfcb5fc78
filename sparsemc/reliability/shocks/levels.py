"""The levels of a birth process of shocks: how many matter, and the chain on them."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.arguments import PROBABILITY
from sparsemc.core.operators import as_leaking, low_rank
from sparsemc.core.rates import SparseRates
from sparsemc.core.rows import Rows
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.phase_type import PhaseType
from sparsemc.phase_type.phases import Phases, earned, require_room
from sparsemc.reliability.shocks.by_level import ByLevel, law
from sparsemc.reliability.shocks.ladder import Ladder
from sparsemc.solvers.lifetimes.series import FLOOR

#: No more levels are tried in the search for one that is out of reach.
MOST_LEVELS = 2**18
#: A sum over levels has settled when its last term, times the levels, is below this share of it.
_SETTLED = 1e-14
#: At the last level that is tried, this share of the sum may still be missing.
_UNSETTLED = 1e-3
#: The level whose shock shows whether later ones are fatal often enough, by Raabe's test.
LATE = 2**30
#: Sums end where so few systems get, since terms that grow would soon overflow.
_LOG_UNREACHED = math.log(1e-200)
#: So does one whose terms grow by this factor over the later half of the levels within reach.
_SOARING = 1e6
#: Links are multiplied out, which opens every method, up to this many entries.
_LINKS_ASSEMBLED = 2_000_000


class Levels:
    """Level ``k`` lasts ``gaps[k]``, and the shock that ends it is minor with ``survive[k]``."""

    max_shocks = math.inf

    def __init__(self, gaps: Any, survive: Any, max_shocks: float) -> None:
        self.gaps = ByLevel(gaps, "gaps", law)
        self._survive = ByLevel(survive, "survive", PROBABILITY.one)
        self._means: dict[PhaseType, tuple[float, float, float]] = {}
        self._limit_to(max_shocks)

    def _limit_to(self, max_shocks: float) -> None:
        self.max_shocks = max_shocks
        #: The number of levels, as far as is known: a shock that is always fatal lowers it.
        self.count = max_shocks + 1
        self._log_reach = [0.0]
        if self._survive.length < math.inf:
            self.depth(-math.inf, int(self._survive.length))

    def limited(self, max_shocks: int) -> Levels:
        """The same levels under another policy N."""
        other = copy.copy(self)
        other._limit_to(max_shocks)
        return other

    def minor(self, k: int) -> float:
        """The probability that shock ``k + 1`` is minor, whether or not policy N then replaces."""
        return self._survive.beyond(k)

    def level(self, k: int) -> tuple[PhaseType, float]:
        """The gap and ``survive`` of one level, which are not kept."""
        return self.gaps.beyond(k), self.minor(k) if k + 1 < self.count else 0.0

    def log_reach(self, k: int) -> float:
        """The log of the probability of surviving ``k`` shocks."""
        self.depth(-math.inf, k)
        return self._log_reach[k] if k < self.count else -math.inf

    def depth(self, log_floor: float, most: int = MOST_LEVELS) -> float:
        """The first level whose ``log_reach`` is at most ``log_floor``; inf past ``most``."""
        logs = self._log_reach
        while logs[-1] > log_floor and len(logs) <= most:
            k = len(logs) - 1
            q = self._survive[k] if k + 1 < self.count else 0.0
            logs[k + 1 :] = [logs[k] + math.log(q) if q else -math.inf]
            self.count = self.count if q else k + 1
        found = int(np.searchsorted(-np.array(logs), -log_floor))
        return found if found < len(logs) and found <= most else math.inf

    def exact(self, *others: ByLevel[Any]) -> float:
        """The levels of a chain that loses nothing, since it ends or its last level repeats."""
        if self.count < math.inf:
            return self.count
        return max(self.gaps.length, self._survive.length, *(part.length for part in others))

    def enough(self, floor: float, *others: ByLevel[Any], most: int = MOST_LEVELS) -> float:
        """The levels to use: those above ``floor``, or all if that takes not many more."""
        exact = self.exact(*others)
        depth = self.depth(math.log(floor), int(min(exact, most)))
        depth = depth if depth < math.inf else most
        exact = self.exact(*others)
        if exact <= 4 * depth or exact <= max(self.gaps.length, self._survive.length) < math.inf:
            return exact
        return depth if depth < most else math.inf

    def survival(self, count: int) -> Vector:
        """``survive`` for the first ``count`` levels."""
        ends = count >= self.count
        return np.array(self._survive.first(count - ends) + [0.0] * ends)

    def far(self, further: int = 0) -> tuple[PhaseType, float]:
        """The gap and ``survive`` of a level so late that it stands for the limit."""
        return self.level(LATE + further)

    def may_last(self) -> bool:
        """Whether a system may never fail: late shocks are fatal at a rate of 1 / k at most."""
        if self._survive.length < math.inf:
            return self.count == math.inf and self._survive.beyond(LATE) == 1
        if self.enough(FLOOR) < math.inf or self.count < math.inf:
            return False
        return (1 - self._survive.beyond(LATE)) * LATE < 1

    def require_failure(self, what: str) -> None:
        if self.may_last():
            raise ModelError(
                f"There is no {what}: the system survives {MOST_LEVELS:,} shocks with probability "
                f"{math.exp(self.log_reach(MOST_LEVELS)):.3g}, so it may never fail. "
                "Lower survive, or set max_shocks."
            )

    def visits(self, count: int, *others: ByLevel[Any]) -> Bounded:
        """The expected visits to each level; those to the last include its repeats."""
        visits = self.reach(count)
        if count >= self.exact(*others):
            visits[-1] = visits[-1] / (Bounded.of(1.0) - self.survival(count)[-1])
        return visits

    def reach(self, count: int) -> Bounded:
        """The probability of getting to each level."""
        reach = np.cumprod(np.append(1.0, self.survival(count)[:-1]))
        return Bounded.rounded(reach, np.arange(count) + 2).widened(1e-300)

    def means(self, count: int) -> tuple[Bounded, Vector]:
        """The mean gap of each level, and a bound on what can remain of it from any phase."""
        gaps = self.gaps.first(count)
        if fresh := [gap for gap in dict.fromkeys(gaps) if gap not in self._means]:
            self._means.update(zip(fresh, mean_times(fresh), strict=True))
        mean, error, longest = np.array([self._means[gap] for gap in gaps]).T
        return Bounded(mean, error), longest

    def settled(self, per_visit: Any = None, *others: ByLevel[Any]) -> tuple[int, Bounded, bool]:
        """Sum ``per_visit(count)``, by default the mean gaps, over the visits of one life.

        Returns the levels that it took, the sum, and whether those are all. If not, the error
        holds an estimate of the rest. The sum is infinite where its terms do not fall.
        """
        enough = self.enough(FLOOR, *others)
        count = int(enough) if enough < math.inf else MOST_LEVELS
        while True:
            terms = per_visit(count) if per_visit else self.means(count)[0]
            terms = terms * self.visits(count, *others)
            total, rest = terms.sum(), count * terms.value[-count // 16 :].mean()
            if count >= self.exact(*others):
                return count, total, True
            if rest <= _SETTLED * total.value:
                return count, total.widened(rest), False
            unreached = self.log_reach(count) < _LOG_UNREACHED
            growth = 0.99 if unreached else _SOARING if self.count == math.inf else math.inf
            if float(terms.value[-1]) >= growth * float(terms.value[count // 2]) > 0:
                return count, Bounded.of(math.inf), False
            if unreached or count >= MOST_LEVELS:
                if rest <= _UNSETTLED * total.value:
                    return count, total.widened(rest), False
                raise ModelError(
                    f"The sum over a life has not settled after {count:,} shocks. Give lists in "
                    "place of functions of the level, lower survive, or set max_shocks."
                )
            self.log_reach(count + count // 4 + 1)
            count = int(min(count + count // 4 + 1, MOST_LEVELS, self.exact(*others)))

    def ladder(self, survive: Vector) -> Ladder:
        return ladder_of(self.gaps.first(survive.size), survive)

    def cut_survival(self, count: int, *others: ByLevel[Any]) -> Vector:
        """``survival``, but the last level is fatal unless it stands for all later ones."""
        survive = self.survival(count)
        survive[-1] *= count >= self.exact(*others)
        return survive

    def cut(self, count: int, *others: ByLevel[Any]) -> Ladder:
        """The first ``count`` levels, as ``cut_survival`` ends them."""
        return self.ladder(self.cut_survival(count, *others))


def ladder_of(gaps: list[PhaseType], survive: Vector) -> Ladder:
    phases = [gap._phases for gap in gaps]
    require_room(sum(part.rates.work for part in phases), f"A chain of {len(gaps):,} levels")
    blocks = [part.rates.assembled() for part in phases]
    offsets = np.cumsum([0] + [block.n for block in blocks])
    rows = Rows.sized(np.concatenate([b.rows.indptr[1:] - b.rows.indptr[:-1] for b in blocks]))
    np.concatenate([block.rows.indices for block in blocks], out=rows.indices)
    np.concatenate([block.rows.data for block in blocks], out=rows.data)
    sizes = [block.rows.data.size for block in blocks]
    rows.indices[:] += np.repeat(offsets[:-1].astype(np.uint32), sizes)
    within = SparseRates(
        rows,
        np.concatenate([block.exit for block in blocks]),
        np.concatenate([block.leak for block in blocks]),
        max(block.exit_rounding for block in blocks),
    )
    return Ladder(offsets, within, np.concatenate([part.start for part in phases]), survive)


def mean_times(laws: list[PhaseType]) -> list[tuple[float, float, float]]:
    """For each law, from one solve: its mean, that mean's error, and its longest residual mean."""
    ladder = ladder_of(laws, np.zeros(len(laws)))
    times, errors = earned(ladder.within, np.ones(ladder.within.n))
    entry = ladder.by_level(ladder.entry)
    means = Bounded.rounded(entry @ times, 2 * np.diff(entry.indptr) + 4).widened(entry @ errors)
    longest = np.maximum.reduceat(times + errors, ladder.offsets[:-1])
    return list(zip(means.value.tolist(), means.error.tolist(), longest.tolist(), strict=True))


def mean_of(law: PhaseType) -> Bounded:
    return Bounded.of(*mean_times([law])[0][:2])


def moves_of(ladder: Ladder, *links: tuple[Any, Any]) -> Any:
    """The rates of a ladder with further links ``(U, V)``: a matrix, or if large an operator."""
    U, V = zip(ladder.links(), *links, strict=True)
    U, V = sp.hstack(U, format="csc"), sp.vstack(V, format="csr")
    entries = np.diff(U.indptr).astype(float) @ np.diff(V.indptr)
    if entries <= _LINKS_ASSEMBLED + ladder.within.work:
        return sp.csr_array(ladder.within.matrix + U @ V)
    return low_rank(U, V) + ladder.within.matrix


def phases_of(ladder: Ladder) -> Phases:
    """The time until a shock is fatal: Liu's (2.5), on one copy of each level."""
    moves = moves_of(ladder)
    if sp.issparse(moves):
        fatal = ladder.within.leak * (1 - ladder.survive)[ladder.level_of]
        return Phases.of(ladder.start, 0.0, moves, fatal, False)
    return Phases(ladder.start, 0.0, as_leaking(moves - sp.diags_array(ladder.within.exit))[0])
