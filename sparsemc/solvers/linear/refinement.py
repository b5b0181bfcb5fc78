"""Iterative refinement of ``A x = b``, for ``A = -Q`` and ``b >= 0``, ending in a proof.

The inverse of ``A`` is nonnegative. So if ``y >= 0`` has ``A y >= m > 0`` and the residual of
``x`` is at most ``s`` in size, then ``abs(x - x*) <= max(s / m) * y``. Such a ``y`` also proves
that ``A`` is an M-matrix, so the leak may be negative. The same holds for rows, ``x A = b``.

Where ``b`` is positive, ``x`` itself serves as ``y``. Otherwise ``y`` comes from a second, loose
solve, whose right-hand side has the shape of the error that can be afforded: small where ``x``
is small and matters. That is how a probability of 1e-100 gets its digits beside ones near 1.

Solutions are held as sums of two doubles, and residuals are compensated, so the proof does not
end where the rounding of ``x`` would hide the residual.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.kernels.compensated import accumulate
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.linear.by_classes import ClassByClass
from sparsemc.solvers.linear.goal import SAFE, Goal, Solution
from sparsemc.solvers.linear.inverse import ApproximateInverse

#: Each round resolves some ten more orders of magnitude, and doubles span about 300 below 1.
_MOST_ROUNDS = 60
#: An error is about the residual times the jumps to the exit; this many are assumed at first.
_JUMPS = 200.0
#: One round lowers the largest residual by at most this factor, which doubles can deliver.
_DEPTH = 1e-11
#: A round has made progress if it leaves at most this share of the residual.
_PROGRESS = 0.5
#: The orders of magnitude below the present noise that the next round tries to resolve.
_STRIDE = 1e-9
#: ``x`` can prove itself if the least entry of ``b`` is this share of the greatest.
_EVEN = 1e-4


class _Iterate:
    """An approximate solution ``high + low``, with a bound ``defect`` on its residual."""

    def __init__(self, refinement: Refinement, b: Vector, guess: Vector | None = None) -> None:
        self._of, self._b = refinement, b
        self.high, self.low = np.zeros(b.size), np.zeros(b.size)
        self._residual, self._slack = b, np.zeros(b.size)
        if guess is not None:
            self._add(guess)

    def _add(self, step: Vector) -> None:
        accumulate(self.high, self.low, step)
        self._of.request.count(products=1)
        self._residual, self._slack = self._of.rates.residual(
            self._b, self.high, self.low, forward=self._of.forward
        )

    @property
    def defect(self) -> Vector:
        return np.abs(self._residual) + self._slack

    def excess(self, allowed: Vector) -> float:
        return self._of.greatest(self.defect / allowed)

    def improve(self, allowed: Vector, unit: Vector) -> bool:
        """Bring the residual within ``allowed`` or down to its rounding; tell if that worked.

        Iterative methods measure a residual in one ``unit``, so where ``allowed`` spans many
        orders of magnitude they are given its largest entries first, and never those that are
        small enough already.
        """
        least = -self._of.rates.largest(-(allowed / unit).min(initial=math.inf))
        before = self._worst(allowed, unit)
        for _ in range(_MOST_ROUNDS):
            if before == 0:
                return True
            kept = self.high.copy(), self.low.copy(), self._residual, self._slack
            open_ = np.where(np.abs(self._residual) > allowed / 8, self._residual, 0.0)
            self._add(self._of.inverse.solve(open_, unit * max(least / 2, _DEPTH * before)))
            after = self._worst(allowed, unit)
            if not after < before:
                self.high, self.low, self._residual, self._slack = kept
            if not after < _PROGRESS * before and not self._of.inverse.escalate():
                break
            before = min(before, after)
        return False

    def _worst(self, allowed: Vector, unit: Vector) -> float:
        size = np.abs(self._residual)
        settled = (size <= allowed) | (size <= 2 * self._slack)
        return self._of.greatest(np.where(settled & np.isfinite(size), 0.0, size / unit))


@dataclass(frozen=True)
class Refinement:
    """Proved solutions of one system, from an approximate inverse of it."""

    rates: Rates
    inverse: ApproximateInverse | ClassByClass
    request: Request
    forward: bool

    def solve(self, b: Vector, goal: Goal, guess: Vector | None = None) -> Solution:
        """The best solution that can be reached. Its errors are infinite where none is proved."""
        with np.errstate(all="ignore"):
            if not self.forward and self._is_even(b):
                return self._proved_by_itself(_Iterate(self, b, guess), b, goal)
            return self._proved_by_another(b, goal, guess)

    def greatest(self, values: Vector) -> float:
        """The greatest of some nonnegative values over all processes; NaN counts as infinite."""
        local = float(values.max(initial=0.0))
        return self.rates.largest(math.inf if math.isnan(local) else local)

    def _padded(self, shape: Vector) -> Vector:
        return shape if self.rates.live is None else np.where(self.rates.live, shape, 1.0)

    def _is_even(self, b: Vector) -> bool:
        live = True if self.rates.live is None else self.rates.live
        least = -self.rates.largest(-b.min(initial=math.inf, where=live))
        return least > max(_EVEN * self.greatest(b), UNDERFLOW / UNIT_ROUNDOFF**2)

    def _proved_by_itself(self, x: _Iterate, b: Vector, goal: Goal) -> Solution:
        shape = self._padded(b)
        x.improve(shape * min(0.8 * goal.rtol or 1e-6, 0.1), shape)
        return self._tightened(x, x, shape, shape, goal)

    def _proved_by_another(self, b: Vector, goal: Goal, guess: Vector | None) -> Solution:
        # Residuals of rows are flows, which compare as they are; those of columns are per jump.
        unit = np.ones(b.size) if self.forward else self.rates.exit
        rtol = min(max(goal.rtol, 4 * UNIT_ROUNDOFF), 1e-2)
        if guess is None:
            allowed = max(self.greatest(b / unit) * rtol / _JUMPS, UNDERFLOW)
            guess = self.inverse.solve(b, unit * allowed)
        x = _Iterate(self, b, guess)
        shape = self._resolve(x, unit, goal, rtol)
        y = _Iterate(self, shape if self.rates.live is None else shape * self.rates.live)
        y.improve(shape / 2, unit)
        return self._tightened(x, y, shape, unit, goal)

    def _resolve(self, x: _Iterate, unit: Vector, goal: Goal, rtol: float) -> Vector:
        """Improve ``x`` until the entries that matter are known, and return the shape for ``y``."""
        exit, before = self.rates.exit, math.inf
        for _ in range(_MOST_ROUNDS):
            size, defect = np.abs(x.high), x.defect / exit
            wanted = rtol * size + goal.floor(self.rates, size)
            noise = self.greatest(np.where(defect > wanted, defect, 0.0))
            shape = self._padded(np.maximum(exit * (wanted + _STRIDE * noise), UNDERFLOW / 1e4))
            if not 0 < noise < before or not x.improve(shape / _JUMPS, unit):
                break
            before = noise
        return shape

    def _tightened(
        self, x: _Iterate, y: _Iterate, shape: Vector, unit: Vector, goal: Goal
    ) -> Solution:
        """Improve ``x`` until its bound by ``y`` meets the goal or stops falling."""
        solution = self._bounded(x, y, shape)
        before, excess = math.inf, goal.excess(self.rates, solution)
        while 1 < excess < _PROGRESS * before:
            x.improve(shape * (x.excess(shape) / (2.5 * excess)), unit)
            solution = self._bounded(x, y, shape)
            before, excess = excess, goal.excess(self.rates, solution)
        return solution

    def _bounded(self, x: _Iterate, y: _Iterate, shape: Vector) -> Solution:
        """Bound ``x`` by ``y``, an approximate solution of ``A y = shape``."""
        margin = shape * (1 - 4 * UNIT_ROUNDOFF) - y.defect
        value = np.maximum(x.high, 0.0)  # The true solution is not negative.
        if self.rates.largest(not ((margin > 0).all() and (y.high >= 0).all())):
            return Solution(value, np.full(value.size, math.inf), self.inverse.method)
        error = y.high * (SAFE * x.excess(margin) + SMALLEST)
        error += np.abs(x.low) + SMALLEST  # The ratio and the product may each underflow.
        return Solution(value, error, self.inverse.method)
