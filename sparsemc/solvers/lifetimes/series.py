"""Readings of a leaking chain at any number of times, from one kept pass of uniformization.

With ``P = I + Q / rate``, a walk yields the terms ``start P^n r`` for each nonnegative
observable ``r``. The reading at ``t`` is their mean for ``n ~ Poisson(rate t)``, and its integral
is the same mean of their running sums, over ``rate``. So a new time costs only its weights.

The error has three parts: the Poisson tails and the mass that the walk has dropped, each times
the most that a unit of mass can read, and rounding, which is relative as nothing is subtracted.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sparsemc.core import memory
from sparsemc.core.rates import Rates
from sparsemc.kernels.runtime import locks
from sparsemc.numerics import poisson
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Two tails are left out, and normalising what remains adds as much again.
_TAILS = 5
#: The entries of the iterates that are kept to be read together.
_BATCH_ENTRIES = 2**16
#: Less probability than this is left out, unless more accuracy is asked for.
FLOOR = 1e-22
#: The least floor. What a walk loses to underflow is far below it, and so within the tails.
LEAST_FLOOR = 1e-280
#: Entries below this are set to 0 now and then, since arithmetic on denormal numbers is slow.
NEGLIGIBLE = 1e-300

_lock = locks.delaying_fork()  # Shared, so that a model with its series can be pickled.


class Readings(NamedTuple):
    """A row per time and a column per observable: the reading then, and its integral until then."""

    now: Bounded
    total: Bounded
    method: str
    proved: bool


class Walk(ABC):
    """The terms of a series, made on demand. Mass of up to ``floor`` at a time may be dropped.

    Attributes
    ----------
    terms, lost
        A row of readings for each step so far, and the mass dropped before it.
    over
        Whether all mass has left or been dropped, in which case the last row is 0.
    """

    method = "uniformization"
    proved = True

    def __init__(self, rate: float, columns: int, floor: float) -> None:
        self.rate, self.floor = rate, floor
        self.terms, self.lost = np.empty((0, columns)), np.empty(0)
        self.over = False

    @abstractmethod
    def extend(self, steps: int) -> None:
        """Have at least so many rows, unless the walk is over sooner."""

    @abstractmethod
    def rounding(self, steps: Vector) -> Vector:
        """The relative rounding error of the terms up to these steps."""


class BatchedWalk(Walk):
    """A walk that goes on from where it stopped, until its mass is at most ``floor``."""

    @abstractmethod
    def _batch(self, steps: int) -> tuple[Vector, Vector, float]:
        """Up to so many more terms, the mass dropped in each step, and the mass that is left."""

    def extend(self, steps: int) -> None:
        terms, dropped, count = [self.terms], [], len(self.terms)
        try:
            while count < steps and not self.over:
                size = 24 * count * self.terms.shape[1]
                memory.require(size, "The series", "Use fewer distinct functions of age.")
                fresh, lost, left = self._batch(steps - count)
                if left <= self.floor:
                    self.over = True
                    fresh, lost = np.pad(fresh, ((0, 1), (0, 0))), np.append(lost, left)
                terms.append(fresh)
                dropped.append(lost)
                count += len(fresh)
        finally:  # An interrupt must not lose steps that were taken.
            if dropped:
                self.terms = np.concatenate(terms)
                lost = np.cumsum(np.concatenate(dropped)) + self.lost[-1:].sum()
                self.lost = np.concatenate([self.lost, lost])


class PlainWalk(BatchedWalk):
    """Products on all states. ``observables`` is a sparse matrix with a row per observable.

    If no state is ever left, any rate serves, and ``idle_rate`` is taken.
    """

    def __init__(
        self, rates: Rates, start: Vector, observables: Any, floor: float, idle_rate: float = 1.0
    ) -> None:
        super().__init__(float(rates.exit.max()) or idle_rate, observables.shape[0], floor)
        self._rates, self._observables, self._x = rates, observables, start
        self._stay = 1 - rates.exit / self.rate

    def _batch(self, steps: int) -> tuple[Vector, Vector, float]:
        count = min(steps, max(_BATCH_ENTRIES // self._x.size, 1), 256)
        iterates = np.empty((count + 1, self._x.size))
        iterates[0] = self._x
        for x, following in pairwise(iterates):
            self._rates.combine(x, 1 / self.rate, self._stay, following, forward=True)
        self._x = iterates[-1]
        self._x[self._x < NEGLIGIBLE] = 0.0
        return (self._observables @ iterates[:-1].T).T, np.zeros(count), float(self._x.sum())

    def rounding(self, steps: Vector) -> Vector:
        # An absolute error d on the diagonal of P moves exp(Q t) by a factor within exp(d rate t).
        step = self._rates.rounding(forward=True) + self._rates.exit_rounding + 3 * UNIT_ROUNDOFF
        return steps * step + (self._x.size + 8) * UNIT_ROUNDOFF


class Series:
    """The readings of a walk.

    No observable exceeds its entry of ``heights``, and from no state can its integral exceed its
    entry of ``ceilings``. Poisson tails below the walk's ``floor`` are left out.
    """

    def __init__(self, walk: Walk, heights: Vector, ceilings: Any, most_steps: float) -> None:
        self.walk, self._heights, self._ceilings = walk, heights, ceilings
        self._floor, self._most_steps = walk.floor, int(most_steps)
        self._table = np.empty((2 * heights.size, 0))

    def reaches(self, time: float) -> bool:
        """Walk until ``time``, which may be infinite, and say whether the steps sufficed."""
        walk, needed = self.walk, self._span(time)[1] + 1
        with _lock:
            known = len(walk.terms)
            if known < min(needed, self._most_steps) and not walk.over:
                walk.extend(min(max(needed, known + known // 8), self._most_steps))
            if self._table.shape[1] < len(walk.terms):
                self._table = np.zeros((len(self._table), len(walk.terms)))
                now, sums = np.split(self._table, 2)
                now[:] = walk.terms.T
                np.cumsum(now[:, :-1], axis=1, out=sums[:, 1:])
        return walk.over or needed <= len(walk.terms)

    def _span(self, time: float) -> tuple[int, int]:
        return poisson.window(min(time * self.walk.rate, 1e300), -math.log(self._floor))

    def at(self, times: Vector) -> Readings:
        """The readings at times that ``reaches`` has confirmed."""
        walk, table = self.walk, self._table
        means, steps = np.empty((times.size, len(table))), np.empty(times.size, np.int64)
        end = table.shape[1] - 1
        for i, time in enumerate(times.tolist()):
            first, last = self._span(time)
            steps[i], means[i] = min(last, end), table[:, -1]
            if first < end:
                weights = poisson.weights(time * walk.rate, first, last)
                window = table[:, first : last + 1]
                means[i] *= weights[window.shape[1] :].sum()
                means[i] += window @ weights[: window.shape[1]]
        now, total = np.split(means, 2, axis=1)
        total = total / walk.rate
        # Running sums and the product rate * t add a rounding a step each; a weight, four a term.
        width = 4 * np.sqrt(-2 * math.log(self._floor) * steps) - 4 * math.log(self._floor)
        rounding = np.expm1(
            walk.rounding(steps.astype(float)) + UNIT_ROUNDOFF * (2 * steps + 4 * width)
        )[:, None]
        lost = 1.01 * (walk.lost[steps] + _TAILS * self._floor)[:, None]
        with np.errstate(invalid="ignore", over="ignore"):
            gains = np.fmin(np.outer(times, self._heights), self._ceilings)
        return Readings(
            Bounded(now, rounding * now + lost * self._heights),
            Bounded(total, rounding * total + lost * gains),
            walk.method,
            walk.proved,
        )


def heights_of(observables: Any) -> Vector:
    """A bound on each observable, with room for the rounding that made it."""
    return 1.01 * observables.max(axis=1).toarray().ravel()
