"""Iterate ``v[k + 1] = (1 + b) P v[k] - b v[k - 1]`` for ``P = I + Q / q``, on either side.

This is the inner loop of uniformization (``b = 0``) and of the Krylov method; ``weights`` has the
algebra. Iterates are held times a large power of 2, and what is then still near underflow is set
to 0. So on moderate rates no arithmetic is done on denormal numbers, and less is lost than a double
can hold. ``Stepper.underflow`` bounds that loss for any rates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core.request import Request
from sparsemc.kernels import csr
from sparsemc.kernels.arrays import pieces, zeros_with_margins
from sparsemc.kernels.runtime import thread_pool
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.transient.problem import (
    BLOCK,
    TransientProblem,
    blocked_dot,
    blocked_dot_rounding,
)
from sparsemc.solvers.transient.weights import Windows, uniformization_rate

#: The first iterate has a norm near ``2**_LIFT``, and entries ``2**_RANGE`` times less are dropped.
_LIFT, _RANGE = 400, 1120
#: Its products with rates and rewards stay below this power of 2.
_HIGHEST = 980
#: The multiplications between two looks at progress and Ctrl-C: about a tenth of a second.
_WORK_PER_BATCH = 2e8
#: A step costs at least as much as this many multiplications.
_LEAST_WORK = 10_000
#: Iterates that are kept to be added up together: at most so many, and so many bytes.
_MOST_KEPT, _KEPT_BYTES = 32, 2**24


class Stepper:
    """The iteration on any ``Rates``, through its products.

    Attributes
    ----------
    steps
        The number of the newest iterate.
    rounding
        The error of an entry in one step, over the sum of its terms' absolute values.
    """

    def __init__(
        self, problem: TransientProblem, request: Request, *, forward: bool, momentum: float = 0.0
    ) -> None:
        self.problem, self.forward, self.momentum = problem, forward, momentum
        self.steps = 0
        self.rounding = problem.rates.rounding(forward=forward) + 4 * UNIT_ROUNDOFF
        self._request = request
        self._scale = (1 + momentum) / uniformization_rate(problem)
        first, readers, height = _ends(problem, forward=forward)
        # An iterate meets the rates before their scale, so tiny rates need it lifted further.
        slowness = max(math.frexp(self._scale)[1], 0)
        level = min(_LIFT + slowness, _HIGHEST - math.frexp(max(height, problem.fastest))[1])
        self._negligible = math.ldexp(1.0, level - _RANGE)
        # What one entry can lose in a step, over ``SMALLEST`` times the first norm.
        products = math.ldexp(2 * self.rounding / UNIT_ROUNDOFF, slowness - level)
        self._loss = 2.0 ** (1075 - _RANGE) + products
        self.first_norm = problem.norm(first, forward=forward)
        self._lift = level - math.frexp(self.first_norm)[1]
        self._prepare(readers)
        self._ring = zeros_with_margins(self._ring_size(), self._diagonal.size)
        np.ldexp(self._inward(first), self._lift, out=self._ring[0])
        self._records = [self._record(self._ring[0])[np.newaxis]]

    def _prepare(self, readers: Sequence[Vector]) -> None:
        """Set up the diagonal and the vectors that read each iterate."""
        problem = self.problem
        if problem.loops is not None:
            self._diagonal = self._inward(problem.loops)
        else:
            self._diagonal = uniformization_rate(problem) - self._inward(problem.rates.exit)
            self._diagonal *= self._scale
        self._readers = [_trimmed(self._inward(reader)) for reader in readers]
        # Terms that are 0 add no rounding, however the iterates are ordered.
        terms = max((np.count_nonzero(reader) for reader in readers), default=0)
        longest = max((reader.size for _, reader in self._readers), default=0)
        rounding = blocked_dot_rounding(int(terms if terms <= BLOCK else longest))
        self.reading_rounding = float(problem.rates.total(rounding))

    def _ring_size(self) -> int:
        least = 3 if self.momentum else 2
        if self.problem.readings:
            return least
        longest = int(self.problem.rates.largest(self._diagonal.size))
        return max(least, min(_MOST_KEPT, _KEPT_BYTES // (8 * longest)))

    def _inward(self, vector: Vector) -> Vector:
        """A vector on the states, in the order of the iterates."""
        return vector

    def _outward(self, vectors: Any) -> Any:
        return vectors

    def _iterate(self, k: int) -> Vector:
        return self._ring[k % len(self._ring)]

    def _record(self, vector: Vector) -> Vector:
        """The readings of an iterate, then its norm if there is momentum."""
        record = [blocked_dot(vector[at : at + r.size], r) for at, r in self._readers]
        if record:
            record = list(self.problem.rates.total(np.array(record)))
        if self.momentum:
            record.append(self.problem.norm(vector, forward=self.forward))
        return np.array(record)

    def _multiply(self, x: Vector, out: Vector) -> None:
        self.problem.rates.combine(x, self._scale, self._diagonal, out, forward=self.forward)

    def _run(self, count: int) -> Any:
        """Make ``count`` more iterates, and return their records."""
        records = []
        for k in range(self.steps, self.steps + count):
            new = self._iterate(k + 1)
            self._multiply(self._iterate(k), new)
            if self.momentum:
                older = self._iterate(k - 1)
                for piece in pieces(new.size):
                    new[piece] -= self.momentum * older[piece]
            if k % 16 == 15:
                for piece in pieces(new.size):
                    new[piece][np.abs(new[piece]) < self._negligible] = 0.0
            records.append(self._record(new))
        return np.array(records)

    def advance(self, last: float, at_most: float = math.inf) -> None:
        """Take one batch of at most ``at_most`` steps towards iterate ``last``.

        Batches grow with the steps so far, so that a look after each wastes little.
        """
        longest = max(_WORK_PER_BATCH // max(self.problem.rates.work, _LEAST_WORK), 1)
        count = int(min(last - self.steps, at_most, longest, 12 + self.steps // 4))
        starting = self.momentum and self.steps == 0
        with np.errstate(over="ignore", invalid="ignore"):  # Growth is judged from the norms.
            self._records.append(self._run(1 if starting else count))
        if starting:
            self._ring[0] *= 2  # F[0] = 2 I
        self.steps += len(self._records[-1])
        self._request.count(iterations=len(self._records[-1]), products=len(self._records[-1]))
        self._request.report(self.steps / last)

    def advance_to(self, last: float, stop: Callable[[], bool]) -> bool:
        """Go on to iterate ``last``, and tell whether ``stop`` allowed that after each batch."""
        while self.steps < last:
            self.advance(last)
            if stop():
                return False
        return True

    def has_grown(self, factor: float) -> bool:
        """Whether momentum has made an iterate of the last batch grow by more than ``factor``."""
        limit = 2 * factor * self.first_norm  # F[k](1) is between 1 and 2.
        return self.momentum > 0 and not self.newest_records[:, -1].max() <= limit

    @property
    def records(self) -> Any:
        """A row for each iterate so far: its readings, then its norm if there is momentum."""
        self._records = [np.concatenate(self._records)]
        return np.ldexp(self._records[0], -self._lift)

    @property
    def newest_records(self) -> Any:
        """The rows of ``records`` that the last batch added."""
        return np.ldexp(self._records[-1], -self._lift)

    def underflow(self, windows: Windows) -> Any:
        """A bound on what underflow has taken from each answer that these windows weigh.

        A step can drop an entry, and lose ``SMALLEST`` in each product. Later steps do not expand
        that in norm. Each iterate is also read, lowered and added, and the weights have their own
        loss. A total counts every step of a window in full.
        """
        problem, begun = self.problem, windows.left <= self.steps
        each = 4 + 2 * problem.n_states * self._loss
        share = (self.steps + 1) * each * SMALLEST + np.where(begun, windows.underflow, 0.0)
        with np.errstate(over="ignore"):
            durations = np.maximum(problem.clock, (windows.right + 1) / windows.rate)
        return problem.underflow(share, durations)

    def norm(self) -> float:
        """The norm of the newest iterate."""
        norm = self.problem.norm(self._iterate(self.steps), forward=self.forward)
        return math.ldexp(norm, -self._lift)

    def span(self) -> tuple[float, float]:
        """The least and the greatest entry of the newest iterate."""
        newest = self._iterate(self.steps)[: self.problem.rates.n]
        ends = np.array([-newest.min(initial=np.inf), newest.max(initial=-np.inf)])
        negated, greatest = np.ldexp(self.problem.rates.largest(ends), -self._lift)
        return -float(negated), float(greatest)

    def weighted_sums(self, windows: Windows, last: float, stop: Callable[[], bool] | None) -> Any:
        """A vector for each time: the iterates up to ``last``, weighed by that time's window.

        ``stop`` is asked after each batch.
        """
        total, shape = bool(self.problem.totals.any()), (windows.left.size, self._diagonal.size)
        sums = np.zeros(shape)
        left = np.zeros(shape[0]) if total else windows.left
        make = partial(windows.integrated_weights, last=last) if total else windows.weights
        open_windows: dict[int, Vector] = {}
        added = 0
        while True:
            rows = np.flatnonzero((left <= self.steps) & (windows.right >= added)).tolist()
            open_windows = {i: open_windows[i] if i in open_windows else make(i) for i in rows}
            if rows:
                self._add(sums[rows[0] : rows[-1] + 1], open_windows, left, added)
            added = self.steps + 1
            if self.steps >= last or (stop and stop()):
                fraction, power = math.frexp(windows.rate) if total else (1.0, 0)
                if total:
                    sums /= fraction
                return self._outward(np.ldexp(sums, -self._lift - power, out=sums))
            waiting = left[windows.right >= added].min(initial=np.inf) - added
            self.advance(last, max(waiting, 0) + len(self._ring))

    def _add(self, sums: Any, weights: dict[int, Vector], left: Vector, added: int) -> None:
        """Add the iterates from number ``added`` on, which the ring still holds, to ``sums``."""
        first_row = min(weights)
        table = np.zeros((len(sums), len(self._ring)))
        for row, window in weights.items():
            begin = int(left[row])
            steps = np.arange(max(added, begin), min(self.steps + 1, begin + window.size))
            table[row - first_row, steps % len(self._ring)] = window[steps - begin]
        self._mix(table, sums)

    def _mix(self, table: Any, sums: Any) -> None:
        for piece in pieces(sums.shape[1], BLOCK):
            sums[:, piece] += table @ self._ring[:, piece]


class HubStepper(Stepper):
    """For stored rates with a state of very many neighbours, whose plain sum rounds too much."""

    def _prepare(self, readers: Sequence[Vector]) -> None:
        super()._prepare(readers)
        self.rounding = careful_rounding(self.rounding)
        self._rows = self.problem.rates.assembled().oriented(forward=self.forward)

    def _multiply(self, x: Vector, out: Vector) -> None:
        given = *self._rows, x, self._scale, self._diagonal, out
        thread_pool.run(csr.combine_carefully, thread_pool.row_tasks(x.size), *given, compiled=True)


def careful_rounding(plain: float) -> float:
    """The rounding of a step of ``HubStepper``, from that of a plain one."""
    return min(plain, 9 * UNIT_ROUNDOFF + 2 * plain**2)


def _ends(problem: TransientProblem, *, forward: bool) -> tuple[Vector, list[Vector], float]:
    """The first iterate, the vectors that read each iterate, and their greatest entry."""
    starts = [] if problem.start is None else [problem.start]
    rewards = [reward.vector for reward in problem.rewards]
    if forward:
        return starts[0], rewards, float(problem.heights.max(initial=1.0))
    return rewards[0], starts, max(problem.mass, 1.0)


def _trimmed(vector: Vector) -> tuple[int, Vector]:
    """Where the nonzero entries of ``vector`` begin, and the stretch that holds them."""
    nonzero = vector != 0
    if not nonzero.any():
        return 0, vector[:0]
    first, last = int(nonzero.argmax()), vector.size - int(nonzero[::-1].argmax())
    return first, vector[first:last]
