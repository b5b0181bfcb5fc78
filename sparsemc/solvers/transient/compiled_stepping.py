"""The iteration of ``stepping`` for stored rates, compiled and threaded, and what steps cost.

Forecasts are those of a fresh process, in which a small chain has yet to load the compiler. So
they, and the method that they choose, are the same whatever ran before.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemc.core import memory
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.kernels.arrays import zeros_with_margins
from sparsemc.kernels.runtime import jit, thread_pool
from sparsemc.kernels.stepping import sell_format
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.transient.matrix_layout import MatrixLayout, padded_size
from sparsemc.solvers.transient.problem import BLOCK, TransientProblem
from sparsemc.solvers.transient.stepping import HubStepper, Stepper

#: The key under which a problem caches the stepper of an attempt that was broken off.
BEGUN = "begun"
#: Laying a matrix out pays after about this many steps.
_LEAST_STEPS = 20
#: The seconds that importing the compiler and loading cached kernels take.
_LOADING_SECONDS = 0.6
#: Seconds for a step, and for each of its multiplications: through SciPy, and laid out.
_PLAIN_SECONDS, _SLICED_SECONDS = (12e-6, 0.8e-9), (0.3e-6, 0.3e-9)
#: A step is cut into tasks of at least this many multiplications, which hides drawing one.
_WORK_PER_TASK = 8000
_MIX_WIDTH = 512
#: A sum of this many terms is compensated if it would take this share of the tolerance.
_HUB_TERMS, _ROUNDING_SHARE = 64, 0.1


def stepper_for(
    problem: TransientProblem,
    request: Request,
    steps: float,
    *,
    forward: bool,
    momentum: float = 0.0,
) -> Stepper:
    """The faster stepper for about ``steps`` steps whose rounding fits the tolerance."""
    rounding = problem.rates.rounding(forward=forward)
    if has_hub(problem, rounding) and steps * rounding > _ROUNDING_SHARE * request.allowed(1.0):
        return HubStepper(problem, request, forward=forward, momentum=momentum)
    # Both kinds take the same steps, so here it may count that the compiler is there already.
    if not _worth_laying_out(problem, steps, 0.0 if jit.is_loaded() else loading_seconds(problem)):
        return Stepper(problem, request, forward=forward, momentum=momentum)
    # On a small chain, that would decide whether there are steps to go on from.
    fresh = momentum or loading_seconds(problem)
    begun = None if fresh else problem.cache.pop((problem.rates, BEGUN), None)
    if isinstance(begun, SlicedStepper) and begun.problem is problem and begun.forward == forward:
        return begun.resumed(request)
    return SlicedStepper(problem, request, forward=forward, momentum=momentum)


def has_hub(problem: TransientProblem, rounding: float) -> bool:
    """Whether compensated sums would do much better than a product of this ``rounding``."""
    return isinstance(problem.rates, SparseRates) and rounding > _HUB_TERMS * UNIT_ROUNDOFF


def seconds(problem: TransientProblem, steps: float) -> float:
    """A forecast of the time that ``steps`` steps take."""
    if _worth_laying_out(problem, steps, loading_seconds(problem)):
        return loading_seconds(problem) + steps * step_seconds(problem, _SLICED_SECONDS)
    return steps * step_seconds(problem)


def loading_seconds(problem: TransientProblem) -> float:
    """What compiled kernels cost to start with, unless the chain is so large that it has them."""
    return 0.0 if problem.compiled or problem.rates.work > jit.SMALL_ARRAY else _LOADING_SECONDS


def step_seconds(problem: TransientProblem, costs: tuple[float, float] = _PLAIN_SECONDS) -> float:
    """A forecast of the time of one product, by default a plain one."""
    return costs[0] + costs[1] * problem.rates.work


def _worth_laying_out(problem: TransientProblem, steps: float, loading: float) -> bool:
    if not isinstance(problem.rates, SparseRates) or steps < _LEAST_STEPS:
        return False
    return steps * step_seconds(problem) > loading and memory.fits(16 * problem.rates.work)


class SlicedStepper(Stepper):
    """Iterates are in the layout's order, and padded with zeros to whole slices."""

    def _prepare(self, readers: Sequence[Vector]) -> None:
        rates, cache = self.problem.rates.assembled(), self.problem.cache
        key = rates, "columns" if self.forward else "rows"
        if key not in cache:
            rows = rates.oriented(forward=self.forward)
            cache[key] = MatrixLayout.of(rows, self.problem.jumps + _LEAST_STEPS)
        self._layout: MatrixLayout = cache[key]
        super()._prepare(readers)
        self._dense_readers = np.zeros((len(readers), self._diagonal.size))
        self._stretches = np.zeros((len(readers), 2), np.int64)
        for j, (at, reader) in enumerate(self._readers):
            self._dense_readers[j, at : at + reader.size] = reader
            self._stretches[j] = at, at + reader.size
            self._readers[j] = at, self._dense_readers[j, at : at + reader.size]
        # An even number of tasks, each with at most BLOCK rows, as the rounding bound assumes.
        few = min(rates.work // _WORK_PER_TASK, 8) // 2 * 2
        self._tasks = max(few, 1 if rates.n <= BLOCK else 2 * -(-rates.n // (2 * BLOCK)))

    def resumed(self, request: Request) -> Stepper:
        """This stepper, reporting to another request."""
        self._request = request
        return self

    def _ring_size(self) -> int:
        return 2 if self.problem.readings else super()._ring_size() // 2 * 2

    def _inward(self, vector: Vector) -> Vector:
        padded = zeros_with_margins(1, padded_size(vector.size))[0]
        if self._layout.by_diagonals:
            padded[: vector.size] = vector
        else:
            np.take(vector, self._layout.order, out=padded[: vector.size], mode="clip")
        return padded

    def _outward(self, vectors: Any) -> Any:
        position = self._layout.position
        flat = vectors.reshape(-1)  # Each row moves down over the padding before it.
        for row, vector in enumerate(vectors):
            flat[row * position.size : (row + 1) * position.size] = vector.take(position)
        return flat[: len(vectors) * position.size].reshape(len(vectors), -1)

    def _run(self, count: int) -> Any:
        layout = self._layout
        records = np.empty((count, self._tasks, len(self._readers) + bool(self.momentum)))
        thread_pool.run(
            sell_format.iterate,
            self._tasks,
            *(layout.starts, layout.words, layout.bits, layout.table, layout.by_diagonals),
            *(self._diagonal, self._scale, self.momentum, self.forward, self._negligible),
            *(self._ring, self.steps, self._dense_readers, self._stretches, records),
            np.zeros(2 * count + 1, np.int64),
            work=count * self.problem.rates.work,
            phases=count,
            compiled=True,
        )
        sums = np.einsum("ktj->kj", records)
        if self.momentum and not self.forward:
            sums[:, -1] = records[:, :, -1].max(axis=1)
        return sums

    def _mix(self, table: Any, sums: Any) -> None:
        tasks, work = -(-sums.shape[1] // _MIX_WIDTH), sums.size * len(self._ring)
        given = _MIX_WIDTH, table, self._ring, sums
        thread_pool.run(sell_format.mix, tasks, *given, work=work, compiled=True)
