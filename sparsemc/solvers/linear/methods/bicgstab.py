"""BiCGSTAB, preconditioned on the right.

It stops when its recurred residual is within the tolerance in each entry. That residual drifts
from the true one, so nothing here is a proof: ``refinement`` checks the result and calls again.

References
----------
Van der Vorst (1992), Bi-CGSTAB, SIAM J. Sci. Stat. Comput. 13(2). Sleijpen and van der Vorst
(1995), Maintaining convergence properties of BiCGstab methods in finite precision arithmetic,
Numer. Algorithms 10.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.kernels.linear import vectors
from sparsemc.kernels.runtime import thread_pool
from sparsemc.kernels.runtime.jit import Kernel
from sparsemc.numerics.arrays import Vector

#: Maps a residual ``r`` to ``z = M^-1 r``, which may be ``r``, and fills a vector with ``A z``.
Step = Callable[[Vector, Vector], Vector]

#: The least cosine that the minimising half step may act on. Cyclic chains make it near 0, and
#: the next coefficients would then be noise.
_LEAST_COSINE = 0.7
#: One run is asked to reduce its residual by no more than this.
_DEEPEST = 1e-13
#: The excess is computed when the norm is within this factor of what should be enough, or has
#: fallen by the second since the last look.
_EARLY, _LOOK_AGAIN = 2.0, 1e-3
#: The share of what remains of the progress bar that one solve takes.
_BAR_SHARE = 0.7

_log = logging.getLogger(__name__)


class StallLimit(NamedTuple):
    """After ``grace`` iterations, give up if the recent rate says that more than these remain."""

    grace: int
    remaining: int


def bicgstab(
    rates: Rates,
    step: Step,
    b: Vector,
    unit: Vector | float,
    excess: Callable[[Vector], float],
    stall_limit: StallLimit,
    request: Request,
) -> tuple[Vector | None, bool]:
    """Seek ``x`` with ``excess((b - A x) / unit) <= 1``. Inner products are in this unit too.

    Returns ``x``, or ``None`` if it is no better than 0, and whether the tolerance was met.
    ``b`` is overwritten.
    """
    watch = _Watch(excess, stall_limit, request)
    b /= unit
    if isinstance(unit, np.ndarray):
        x = _iterate(rates, _scaled(step, unit), b, watch)
    else:
        x = _iterate(rates, step, b, watch)
        x *= unit
    return (x if watch.improved else None), watch.met


def _scaled(step: Step, unit: Vector) -> Step:
    spares = itertools.cycle([np.empty(unit.size), np.empty(unit.size)])  # One a half step.

    def scaled_step(residual: Vector, product: Vector) -> Vector:
        z = step(np.multiply(residual, unit, out=next(spares)), product)
        product /= unit
        return z

    return scaled_step


def _iterate(rates: Rates, step: Step, residual: Vector, watch: _Watch) -> Vector:
    x, direction, summed = np.zeros(residual.size), residual.copy(), _Sums(rates)
    v, t, rounds = np.empty(residual.size), np.empty(residual.size), thread_pool.Rounds()
    rho, square, _ = summed(vectors.measure, residual, 0.0, residual)
    while not (watch.stops(residual, square) or watch.gives_up()):
        with rounds.one():
            y = step(direction, v)
            alpha = rho / summed(vectors.measure, v, 0.0, v)[0]
            shaded, square, _ = summed(vectors.measure, residual, -alpha, v)
            if watch.stops(residual, square):
                summed(vectors.measure, x, alpha, y)
                break
            z = step(residual, t)
            t_shaded, t_square, mixed = summed(vectors.measure, t, 0.0, residual)
            least = _LEAST_COSINE * np.sqrt(square / t_square)
            omega = np.copysign(max(abs(mixed) / t_square, least), mixed)
            beta = (shaded - omega * t_shaded) / rho * alpha / omega
            given = alpha, omega, beta, y, v, z, t
            rho, square, _ = summed(vectors.conclude, *given, x, residual, direction)
            del y, z, given
    return x


class _Sums:
    """Runs a kernel of ``vectors``, and adds up its three sums over all tasks and processes.

    The shadow residual is the Kronecker product of two short random vectors. It is as unlikely
    to be orthogonal to anything as a long one, and costs no memory.
    """

    def __init__(self, rates: Rates) -> None:
        self._rates, tasks = rates, thread_pool.row_tasks(rates.n)
        random = np.random.default_rng(rates.count_before(rates.n)).random
        self._shadow = random(min(thread_pool.ROWS_PER_TASK, rates.n)) - 0.5
        self._weights = np.copysign(0.5 + random(tasks), random(tasks) - 0.5)
        self._sums = np.empty((tasks, 3))

    def __call__(self, kernel: Kernel[..., None], *args: Any) -> Vector:
        sums = self._sums
        thread_pool.run(kernel, len(sums), *args, self._shadow, sums)
        sums[:, 0] *= self._weights
        return self._rates.total(sums.sum(axis=0))


class _Watch:
    """Decides when to stop. It follows the 2-norm, and computes the excess only now and then."""

    def __init__(
        self, excess: Callable[[Vector], float], stall_limit: StallLimit, request: Request
    ) -> None:
        self._excess, self._stall_limit, self._request = excess, stall_limit, request
        self._bar = request.reported
        #: The least norm after each iteration, the latest, and the one expected to be enough.
        self._best: list[float] = []
        self._norm = self._enough = self._next_look = math.inf
        self.met = False

    @property
    def improved(self) -> bool:
        return self.met or self._norm < self._best[0]

    def stops(self, residual: Vector, square: float) -> bool:
        """Whether the tolerance is met, or the iteration has broken down."""
        self._norm = norm = np.sqrt(square)
        if not self._best:
            self._best.append(norm)
        if norm <= self._next_look:
            excess = self._excess(residual)
            self.met = bool(excess <= 1 or norm <= _DEEPEST * self._best[0] < math.inf)
            self._enough = max(norm / excess, _DEEPEST * self._best[0]) if excess else norm
            self._next_look = max(_EARLY * self._enough, _LOOK_AGAIN * norm)
        return self.met or not math.isfinite(norm)

    def gives_up(self) -> bool:
        """Whether the next iteration is not worth starting."""
        best, stall_limit, done = self._best, self._stall_limit, len(self._best) - 1
        best.append(min(best[-1], self._norm))
        gained, left = np.log(best[0] / best[-1]), np.log(max(best[-1] / self._enough, 2.0))
        recent = np.log(best[done // 2] / best[-1]) / (done - done // 2 + 1)
        hopeless = done >= stall_limit.grace and not left <= stall_limit.remaining * recent
        if hopeless or done >= 4 * stall_limit.remaining:
            _log.debug("giving up after %d iterations, %.0e short", done, np.exp(left))
            return True
        self._request.count(iterations=1, products=2)
        self._request.report(self._bar + (1 - self._bar) * _BAR_SHARE * gained / (gained + left))
        return False
