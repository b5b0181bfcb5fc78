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
from typing import Protocol

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.kernels.arrays import UNIT, Vector
from sparsemc.kernels.compensated import accumulate
from sparsemc.solvers.goal import SAFE, Goal, Solution

#: Each round resolves some ten more orders of magnitude, and doubles span about 300 below 1.
_MOST_ROUNDS = 60
#: An error is about the residual times the jumps to the exit; this many are assumed at first.
_JUMPS = 200.0
#: A round has made progress if it leaves at most this share of the residual.
_PROGRESS = 0.5
#: The orders of magnitude below the present noise that the next round tries to resolve.
_STRIDE = 1e-9
#: ``x`` can prove itself if ``b / exit`` spans no more than this.
_EVEN = 1e-4


class Approximation(Protocol):
    """What ``Inverse`` and ``ClassByClass`` offer."""

    @property
    def method(self) -> str: ...

    def solve(self, b: Vector, allowed: Vector | float) -> Vector: ...

    def escalate(self) -> bool: ...


class _Iterate:
    """An approximate solution ``high + low``, with a bound ``defect`` on its residual."""

    def __init__(self, refinement: Refinement, b: Vector, guess: Vector | None = None) -> None:
        self._of, self._b = refinement, b
        self.high, self.low = np.zeros(b.size), np.zeros(b.size)
        self.residual = self.defect = b
        if guess is not None:
            self._add(guess)

    def _add(self, step: Vector) -> None:
        accumulate(self.high, self.low, step)
        self._of.request.count(products=1)
        self.residual, self.defect = self._of.rates.residual(
            self._b, self.high, self.low, forward=self._of.forward
        )
        self.defect += np.abs(self.residual)

    def excess(self, allowed: Vector) -> float:
        worst = (self.defect / allowed).max(initial=0.0)
        return self._of.rates.largest(math.inf if math.isnan(worst) else float(worst))

    def improve(self, allowed: Vector) -> bool:
        """Take a round towards ``defect <= allowed``, and tell whether it made progress."""
        before = self.excess(allowed)
        while True:
            kept = self.high.copy(), self.low.copy(), self.residual, self.defect
            self._add(self._of.inverse.solve(self.residual, allowed / 2))
            after = self.excess(allowed)
            if after <= max(1.0, _PROGRESS * before) and math.isfinite(after):
                return True
            if not after < before:
                self.high, self.low, self.residual, self.defect = kept
            if self._at_rounding(allowed) or not self._of.inverse.escalate():
                return False

    def _at_rounding(self, allowed: Vector) -> bool:
        """Whether the defect is the residual's own rounding, which no other method can lower."""
        rest = (np.abs(self.residual) / allowed).max(initial=0.0)
        return self._of.rates.largest(float(rest)) <= 0.75 * self.excess(allowed)


class Refinement:
    """Proved solutions of one system, from an approximate inverse of it."""

    def __init__(
        self, rates: Rates, inverse: Approximation, request: Request, *, forward: bool
    ) -> None:
        self.rates, self.inverse, self.request, self.forward = rates, inverse, request, forward

    def solve(self, b: Vector, goal: Goal, guess: Vector | None = None) -> Solution:
        """The best solution that can be reached. Its errors are infinite where none is proved."""
        with np.errstate(all="ignore"):
            x = _Iterate(self, b, guess)
            if not self.forward and self._is_even(b):
                return self._proved_by_itself(x, b, goal)
            return self._proved_by_another(x, b, goal, started=guess is not None)

    def _padded(self, shape: Vector) -> Vector:
        return shape if self.rates.live is None else np.where(self.rates.live, shape, 1.0)

    def _is_even(self, b: Vector) -> bool:
        live = True if self.rates.live is None else self.rates.live
        per_jump = b / self.rates.exit
        least = -self.rates.largest(-per_jump.min(initial=math.inf, where=live))
        return least > _EVEN * self.rates.largest(per_jump.max(initial=0.0)) and least > UNDERFLOW

    def _proved_by_itself(self, x: _Iterate, b: Vector, goal: Goal) -> Solution:
        shape, share = self._padded(b), min(max(goal.rtol, UNIT), 0.1) / 2 if goal.rtol else 1e-6
        for _ in range(_MOST_ROUNDS):
            moved = x.improve(share * shape)
            solution = self._bounded(x, x, shape)
            excess = goal.excess(self.rates, solution)
            if excess <= 1 or not moved or x.excess(shape) < UNIT:
                break
            share = min(share, x.excess(shape) / (2 * excess)) if excess < math.inf else share
        return solution

    def _proved_by_another(self, x: _Iterate, b: Vector, goal: Goal, *, started: bool) -> Solution:
        shape = self._resolve(x, b, goal, started)
        y = _Iterate(self, shape if self.rates.live is None else shape * self.rates.live)
        for _ in range(_MOST_ROUNDS):
            if y.excess(shape) <= 0.5 or not y.improve(shape / 2):
                break
        solution = self._bounded(x, y, shape)
        excess = goal.excess(self.rates, solution)
        for _ in range(_MOST_ROUNDS):
            if not 1 < excess < math.inf:
                break
            x.improve(shape * (x.excess(shape) / (2 * excess)))
            solution = self._bounded(x, y, shape)
            before, excess = excess, goal.excess(self.rates, solution)
            if excess > _PROGRESS * before:
                break
        return solution

    def _resolve(self, x: _Iterate, b: Vector, goal: Goal, started: bool) -> Vector:
        """Improve ``x`` until the entries that matter are known, and return the shape for ``y``."""
        rates, exit = self.rates, self.rates.exit
        rtol = min(max(goal.rtol, 4 * UNIT), 1e-2)
        if not started:
            unit = np.ones(b.size) if self.forward else exit
            x.improve(
                unit * max(rates.largest((b / unit).max(initial=0.0)) * rtol / _JUMPS, UNDERFLOW)
            )
        for _ in range(_MOST_ROUNDS):
            own = rtol * np.abs(x.high)
            noise = x.defect / exit
            noise = rates.largest(noise.max(initial=0.0, where=noise > own / _JUMPS))
            floor = goal.floor(rates, np.abs(x.high))
            shape = self._padded(
                np.maximum(exit * (own + max(floor, _STRIDE * noise)), UNDERFLOW / 1e4)
            )
            if x.excess(shape) <= 1 or not x.improve(shape / _JUMPS):
                break
        return shape

    def _bounded(self, x: _Iterate, y: _Iterate, shape: Vector) -> Solution:
        """Bound ``x`` by ``y``, an approximate solution of ``A y = shape``."""
        margin = shape * (1 - 4 * UNIT) - y.defect
        value = np.maximum(x.high, 0.0)  # The true solution is not negative.
        if self.rates.largest(not ((margin > 0).all() and (y.high >= 0).all())):
            return Solution(value, np.full(value.size, math.inf), self.inverse.method)
        error = y.high * (SAFE * x.excess(margin))
        error += np.abs(x.low)
        return Solution(value, error, self.inverse.method)
