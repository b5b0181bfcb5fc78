"""Survival, density and distribution of a time to absorption, as logarithms, by uniformization.

With ``P = I + Q / rate``, the scalars ``start P^n 1`` and ``start P^n leak`` are kept, so a new
time costs only its Poisson weights. Every term is nonnegative, which keeps tiny values accurate.

One scale for the whole vector would not do: far in the tail, the paths that survive pass through
states whose share of the mass is below the least double. So each state has its own exponent.
"""

from __future__ import annotations

import math

import numpy as np

from sparsemc.core import memory
from sparsemc.core.rates import SparseRates
from sparsemc.kernels.runtime import locks
from sparsemc.kernels.stepping import wide
from sparsemc.numerics import poisson
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.solvers.lifetimes.steps import Lifetime, uniformized

#: The columns that can be read: the mass still there, its rate of leaving, and the mass gone.
MASS, FLOW, GONE = 0, 1, 2
#: Poisson weights below ``exp(-depth)`` are left out. This depth serves values near 1.
SHALLOW = 50.0
_lock = locks.delaying_fork()
#: What is left out must be this many e-folds below the sum, which is a double's precision.
_MARGIN = 37.0
#: Inner-loop steps of one call of the kernel, short enough for Ctrl-C.
_WORK_PER_CALL = 50_000_000
#: Steps beyond which other methods are preferred, since the kept terms fill half a gigabyte.
_MOST_KEPT = 2e7
#: A hazard within this share of its limit has reached it.
_SETTLED = 1e-9


class _WideSteps:
    """Steps of a stored matrix, with an exponent for each state."""

    def __init__(self, life: Lifetime, rate: float) -> None:
        rates, start, loops, self._watched, flow = life
        P = uniformized(rates, rate, loops)
        self._matrix = (P.indptr.astype(np.int64), P.indices.astype(np.int64), P.data)
        self._leak = flow / rate
        held = np.flatnonzero(start)
        self._span = np.array([held.min(initial=rates.n), held.max(initial=-1) + 1, 0])
        self._mantissas = np.stack([start, np.zeros(rates.n)])
        self._powers = np.zeros((2, rates.n), np.int64)

    @property
    def work(self) -> int:
        """The inner-loop steps of the next step; 0 once no mass is left."""
        first, last, _ = self._span
        indptr = self._matrix[0]
        return int(indptr[last] - indptr[first] + last - first) if first < last else 0

    def take(self, logs: Vector) -> None:
        run = wide.walk.sized(4 * len(logs) * (self._matrix[2].size + self._leak.size))
        run(
            *self._matrix,
            self._leak,
            self._watched,
            self._mantissas,
            self._powers,
            self._span,
            logs,
        )


class _ScaledSteps:
    """Steps of an operator, whose products allow only one scale for the whole vector."""

    def __init__(self, life: Lifetime, rate: float) -> None:
        rates, start, loops, self._watched, self._flow = life
        self._rates, self._rate = rates, rate
        self._stay = 1 - rates.exit / rate if loops is None else loops
        self._x, self._spare, self._scale = start.copy(), np.empty(rates.n), 0.0
        self.work = rates.work

    def take(self, logs: Vector) -> None:
        for row in logs:
            x, total = self._x, self._x.sum()
            if total > 0:
                x /= total
                self._scale += math.log(total)
            with np.errstate(divide="ignore"):
                row[:] = np.log([x[self._watched :].sum(), x @ self._flow / self._rate])
            row += self._scale
            self._rates.combine(x, 1 / self._rate, self._stay, self._spare, forward=True)
            np.maximum(self._spare, 0.0, out=self._spare)  # A subtracted diagonal leaves noise.
            self._x, self._spare = self._spare, x


class TailWalk:
    """The kept series of one lifetime."""

    def __init__(self, life: Lifetime) -> None:
        rates, self._discrete = life.rates, life.loops is not None
        self._rate = 1.0 if self._discrete else float(rates.exit.max()) or 1.0
        stored = isinstance(rates, SparseRates)
        self._steps = _WideSteps(life, self._rate) if stored else _ScaledSteps(life, self._rate)
        self._watched, self._full_work, self._size = life.watched, rates.work, rates.n
        self._logs = np.empty((3, 0))
        self._spent = 0.0

    def _over(self, depth: float) -> bool:
        """Whether all later terms of ``MASS`` and ``FLOW`` are negligible at ``depth``."""
        faded = not self._watched and (self._logs[MASS, -1:] < -depth).any()
        return bool(faded or (self._logs.size and not self._steps.work))

    def _extend(self, last: float, depth: float, budget: float = math.inf) -> None:
        """Walk to step ``last``, unless the mass fades or the work of all walks passes budget."""
        with _lock:
            while self._logs.shape[1] <= last and not self._over(depth) and self._spent < budget:
                known = self._logs.shape[1]
                memory.require(96 * known, "A tail so far out", "Ask at an earlier time.")
                self._append(int(min(max(last + 1 - known, known / 4), max(known, 256))), budget)

    def _append(self, count: int, budget: float) -> None:
        chunk = max(_WORK_PER_CALL // self._full_work, 1)
        fresh, done = np.empty((count, 2)), 0
        try:
            while done < count and self._spent < budget:
                part = fresh[done : done + chunk]
                self._steps.take(part)
                done += len(part)
                self._spent += len(part) * (self._steps.work + 16)
        finally:  # An interrupt must not lose steps that were taken.
            self._record(fresh[:done])

    def _record(self, fresh: Vector) -> None:
        gone = np.logaddexp.reduce(self._logs[[FLOW, GONE], -1:].ravel(), initial=-math.inf)
        gone = np.logaddexp.accumulate(np.append(gone, fresh[:, FLOW]))[:-1]
        self._logs = np.hstack([self._logs, np.vstack([fresh.T, gone])])

    def reaches(self, times: Vector, depth: float, budget: float) -> Mask:
        """Walk towards ``times`` within a budget of work, and say which of them were reached."""
        latest = float(times.max()) * self._rate
        self._extend(min(latest, _MOST_KEPT), depth, budget)
        return (times * self._rate < self._logs.shape[1]) | self._over(depth)

    def level(self, rate: float, times: Vector) -> float | None:
        """``log(c)`` if the mass at ``times`` is ``c`` times a pure decay at ``rate``.

        That is taken to hold once the hazard has been ``rate`` for the second half of the walk,
        and the walk has outlasted the mean length of any path.
        """
        logs, share = self._logs, rate / self._rate
        last = logs.shape[1] - 1
        # Among survivors, a time is spread over this many steps on average.
        steps = times.min() * (1.0 if self._discrete else self._rate - rate)
        if not (share < 1 and last * share > 2 * self._size and steps > last):
            return None
        hazards = logs[FLOW, last // 2 :] - logs[MASS, last // 2 :]
        if not np.abs(hazards - math.log(share)).max() < _SETTLED:
            return None
        return float(logs[MASS, last] - last * math.log1p(-share))

    def read(self, times: Vector, columns: list[int], depth: float) -> tuple[Vector, Vector]:
        """``offset`` and ``logs``: the log of column ``j`` at time ``i`` is their sum.

        Values below ``exp(-depth)`` may come out too small. ``GONE`` is for times by which about
        half of the mass is gone at most.
        """
        offset, logs = np.zeros(times.size), np.full((times.size, len(columns)), -math.inf)
        if self._discrete:
            self._extend(times.max(), depth)
            known = times < self._logs.shape[1]
            logs[known] = self._logs[:, times[known].astype(np.int64)][columns].T
            return offset, logs
        self._extend(poisson.window(times.max() * self._rate, SHALLOW)[1], depth)
        for i, time in enumerate(times.tolist()):
            offset[i], logs[i] = self._mix(time * self._rate, columns, depth)
        return offset, logs + np.where(np.equal(columns, FLOW), math.log(self._rate), 0.0)

    def _mix(self, mean: float, columns: list[int], limit: float) -> tuple[float, Vector]:
        """Widen the Poisson window until what it leaves out is negligible beside the sums."""
        if mean == 0:
            return 0.0, self._logs[columns, 0]
        depth = SHALLOW
        while True:
            offset, sums = self._window(mean, columns, depth, limit)
            needed = min(_MARGIN - offset - sums.min(), limit)
            if needed <= depth or depth > 1e300:
                return offset, sums
            depth = min(needed + 1, 16 * depth)

    def _window(
        self, mean: float, columns: list[int], depth: float, limit: float
    ) -> tuple[float, Vector]:
        first, last = poisson.window(mean, depth)
        if last >= self._logs.shape[1]:
            self._extend(last, limit)
        known = self._logs.shape[1]
        if GONE not in columns:
            last = min(last, known - 1)
        if first > last:
            return 0.0, np.full(len(columns), -math.inf)
        offset, weights = poisson.log_weights(mean, first, last)
        terms = self._logs[columns, first : last + 1]
        if last >= known:  # The walk is over, so all that will go has gone.
            final = np.logaddexp(*self._logs[[FLOW, GONE], -1])
            terms = np.hstack([terms, np.full((1, weights.size - terms.shape[1]), final)])
        terms += weights
        top = np.maximum(terms.max(axis=1, keepdims=True), -1e308)
        with np.errstate(divide="ignore"):
            return offset, top[:, 0] + np.log(np.exp(terms - top).sum(axis=1))
