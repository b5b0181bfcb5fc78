"""Proved solutions of ``-Q x = b`` and ``-x Q = b``, where every state leads to a leak.

The first is the expected total of ``b`` until the chain leaks, and the second is the expected
time in each state from the start ``b``. This module chooses among the routes to a proof.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from sparsemc.core.classes import Partition, partition
from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.linear.by_classes import ClassByClass, invert
from sparsemc.solvers.linear.goal import Goal, Solution
from sparsemc.solvers.linear.inverse import ApproximateInverse, too_much_fill
from sparsemc.solvers.linear.methods import gth
from sparsemc.solvers.linear.recurrent_state import scout
from sparsemc.solvers.linear.refinement import Refinement
from sparsemc.solvers.linear.regeneration import Regeneration

#: Up to this size a direct method is cheaper than the three solves of regeneration.
_DIRECT_STATES = 2000


def solve(
    rates: Rates,
    b: Vector,
    request: Request,
    *,
    forward: bool = False,
    weights: Vector | None = None,
) -> Solution:
    """Solve once, to the tolerance of ``request`` in ``weights @ x`` or else in each entry.

    The bounds of the solution always hold. Whether they are small enough is the caller's check.
    """
    goal = Goal(request.rtol, request.atol, (weights,))
    return System(rates, request, forward=forward).solve(b, goal)


class System:
    """One matrix, with the orders and factors that its solves share."""

    def __init__(
        self,
        rates: Rates,
        request: Request,
        *,
        forward: bool,
        inverse: ApproximateInverse | None = None,
        regenerate: bool = True,
    ) -> None:
        if request.method not in ("auto", "bicgstab"):
            rates = rates.assembled()
        self.rates, self._request, self._forward = rates, request, forward
        self._given_inverse, self._regenerate = inverse, regenerate

    def solve(self, b: Vector, goal: Goal, guess: Vector | None = None) -> Solution:
        """The best solution found. If ``b`` has both signs, its scale is that for ``abs(b)``."""
        if self.rates.largest(b.min(initial=0.0) < 0):
            half = Goal(goal.rtol, goal.atol / 2, goal.weights)
            plus, minus = (self.solve(np.maximum(part, 0.0), half) for part in (b, -b))
            with np.errstate(all="ignore"):
                x = plus.x - minus.x
                error = plus.error + minus.error + 2 * UNIT_ROUNDOFF * np.abs(x)
            return Solution(x, error, minus.method, plus.x + minus.x)
        if not self.rates.largest(b.any()):
            return Solution(np.zeros(b.size), np.zeros(b.size), "graph")
        best, least = None, np.inf
        for route in self._routes(b, goal, guess):
            solution = route(b, goal)
            excess = goal.excess(self.rates, solution)
            if best is None or excess < least or (least == np.inf and solution.method == "gth"):
                best, least = solution, excess
            if least <= 1:
                break
        assert best is not None
        return best

    def _routes(
        self, b: Vector, goal: Goal, guess: Vector | None
    ) -> Iterator[Callable[[Vector, Goal], Solution]]:
        """The ways to a proof, the most promising first."""
        method, stored = self._request.method, isinstance(self.rates, SparseRates)
        # Elimination and regeneration rest on the signs of the leak.
        leaks = not self.rates.largest(self.rates.leak.min(initial=0.0) < 0)
        automatic = leaks and stored and method == "auto"
        if leaks and method == "gth" and self._factors is None:
            raise too_much_fill(method, self.rates.n)
        eliminated = leaks and method == "gth"
        if automatic and self._given_inverse is None:
            eliminated = bool(gth.cheap(self._classes).all())
        if eliminated:
            yield self._eliminate
        size = self.rates.total(self.rates.n)
        may_cut = leaks and self._regenerate and not eliminated and size > 1
        start = b if self._forward else next((w for w in goal.weights if w is not None), None)
        cut_first = may_cut and size > _DIRECT_STATES and guess is None and self._lingers(start)
        if cut_first:
            yield self._regeneration.solve
        yield lambda b, goal: self._refinement.solve(b, goal, guess)
        if automatic and not eliminated and self._factors is not None:
            yield self._eliminate
        if may_cut and not cut_first:
            self._lingers(start)
            yield self._regeneration.solve
        if method == "auto" and not stored and self._stored is not None:
            yield self._stored.solve

    @cached_property
    def _stored(self) -> System | None:
        """The same system assembled, which opens the direct methods and the sharper residual."""
        try:
            return System(self.rates.assembled(), self._request, forward=self._forward)
        except ModelError:
            return None

    def _lingers(self, start: Vector | None) -> bool:
        if "_sighting" not in vars(self):
            self._sighting = scout(self.rates, start)
        return self._sighting.lingers

    def _eliminate(self, b: Vector, goal: Goal) -> Solution:
        assert self._factors is not None
        self._request.count(iterations=1)
        return Solution(*self._factors.solve(b, forward=self._forward), "gth")

    @cached_property
    def _classes(self) -> Partition:
        return partition(self.rates.assembled())

    @cached_property
    def _factors(self) -> gth.Elimination | None:
        return gth.eliminate_if_feasible(self.rates.assembled(), self._classes, self._request)

    @cached_property
    def _refinement(self) -> Refinement:
        inverse: ApproximateInverse | ClassByClass
        if self._given_inverse is not None:
            inverse = self._given_inverse
        elif isinstance(self.rates, SparseRates):
            inverse = invert(self.rates, self._classes, self._request, forward=self._forward)
        else:
            inverse = ApproximateInverse(self.rates, self._request, forward=self._forward)
        return Refinement(self.rates, inverse, self._request, forward=self._forward)

    @cached_property
    def _regeneration(self) -> Regeneration:
        def solver_for(rest: Rates) -> Callable[[Vector, Goal], Solution]:
            return System(rest, self._request, forward=self._forward, regenerate=False).solve

        return Regeneration(self.rates, self._sighting.likely, solver_for, forward=self._forward)
