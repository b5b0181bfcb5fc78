"""The prepared linear solve: proved solutions of ``-Q x = b`` and ``-x Q = b``.

Every state must lead to a leak. The first solution is the expected total of ``b`` until the chain
leaks, and the second is the expected time in each state from the start ``b``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from sparsemc.core.classes import partition
from sparsemc.core.rates import Rates, SparseRates
from sparsemc.core.request import Request
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.attempts import Attempt, best_outcome
from sparsemc.solvers.linear import plan
from sparsemc.solvers.linear.by_classes import ClassByClass
from sparsemc.solvers.linear.goal import Goal, Solution
from sparsemc.solvers.linear.inverse import ApproximateInverse
from sparsemc.solvers.linear.methods import gth
from sparsemc.solvers.linear.recurrent_state import Sighting, scout
from sparsemc.solvers.linear.refinement import Refinement
from sparsemc.solvers.linear.regeneration import Regeneration


class System:
    """One matrix, prepared for many solves: of ``-Q x = b``, or (``forward``) of ``-x Q = b``.

    Nothing is set up before a solve needs it, and then it is kept. Factors serve the transposed
    system too, and a preconditioner is made once for each direction.

    ``pinned`` is an inverse that the caller has made already, by pinning a state of a chain.
    ``regenerate`` allows the paths to be cut at a state that they keep returning to.
    """

    def __init__(
        self,
        rates: Rates,
        request: Request,
        *,
        forward: bool = False,
        pinned: ApproximateInverse | None = None,
        regenerate: bool = True,
    ) -> None:
        if request.method not in ("auto", "bicgstab"):
            rates = rates.assembled()
        self.rates, self._request, self._forward = rates, request, forward
        self._pinned, self._may_cut = pinned is not None, regenerate
        self._inverses: dict[bool, ApproximateInverse | ClassByClass] = {}
        if pinned is not None:
            self._inverses[forward] = pinned
        self._sighting: Sighting | None = None
        self._regeneration: Regeneration | None = None

    def solve(
        self,
        b: Vector,
        goal: Goal | None = None,
        guess: Vector | None = None,
        *,
        transposed: bool = False,
    ) -> Solution:
        """The best solution found, of this system or of the ``transposed`` one.

        Its bounds always hold; whether they are small enough is the caller's check. The default
        ``goal`` is the request's tolerance in each entry. An iteration starts from ``guess``. If
        ``b`` has both signs, each is solved by itself, without the guess, and the scale of the
        solution is that for ``abs(b)``.
        """
        rates, request, forward = self.rates, self._request, self._forward != transposed
        goal = goal or Goal(request.rtol, request.atol)
        if rates.largest(b.min(initial=0.0) < 0):
            half = Goal(goal.rtol, goal.atol / 2, goal.weights)
            plus, minus = (
                self.solve(np.maximum(part, 0.0), half, transposed=transposed) for part in (b, -b)
            )
            with np.errstate(all="ignore"):
                x = plus.x - minus.x
                error = plus.error + minus.error + 2 * UNIT_ROUNDOFF * np.abs(x)
            return Solution(x, error, minus.method, plus.x + minus.x)
        if not rates.largest(b.any()):
            return Solution(np.zeros(b.size), np.zeros(b.size), "graph")
        start = b if forward else next((w for w in goal.weights if w is not None), None)
        run: dict[plan.Route, Callable[[], Solution | None]] = {
            "elimination": partial(self._eliminate, b, forward),
            "regeneration": partial(self._regenerate, b, goal, start, forward),
            "refinement": partial(self._refine, b, goal, guess, forward),
            "assembly": partial(self._assemble, b, goal, forward),
        }

        def lingers() -> bool:  # A guess for a pinned system says that its state is a likely one.
            return not (self._pinned and guess is not None) and self._scouted(start).lingers

        routes = plan.routes(
            rates, request.method, lingers, pinned=self._pinned, may_cut=self._may_cut
        )
        attempts = (
            Attempt("gth" if route == "elimination" else None, run[route]) for route in routes
        )
        # Where nothing is proved, elimination still has the best value.
        best = best_outcome(
            attempts, request, partial(goal.excess, rates), lambda found: found.method != "gth"
        )
        assert best is not None  # Refinement never declines.
        return best

    def _eliminate(self, b: Vector, forward: bool) -> Solution | None:
        if self._factors is None:
            return None
        self._request.count(iterations=1)
        return Solution(*self._factors.solve(b, forward=forward), "gth")

    def _refine(self, b: Vector, goal: Goal, guess: Vector | None, forward: bool) -> Solution:
        rates, request, inverses = self.rates, self._request, self._inverses
        if forward not in inverses:
            if inverses:
                inverses[forward] = inverses[not forward].transposed()
            elif isinstance(rates, SparseRates) and plan.goes_by_classes(rates, request.method):
                inverses[forward] = ClassByClass(rates, request, forward=forward)
            else:
                inverses[forward] = ApproximateInverse(plan.Block(rates, request, forward))
        return Refinement(rates, inverses[forward], request, forward=forward).solve(b, goal, guess)

    def _regenerate(self, b: Vector, goal: Goal, start: Vector | None, forward: bool) -> Solution:
        if self._regeneration is None:
            state = self._scouted(start).likely
            rest = self.rates.restrict(~state)
            inner = System(rest.rates, self._request, regenerate=False)
            self._regeneration = Regeneration(self.rates, state, rest, inner.solve)
        return self._regeneration.solve(b, goal, forward=forward)

    def _assemble(self, b: Vector, goal: Goal, forward: bool) -> Solution | None:
        return None if self._stored is None else self._stored.solve(b, goal, transposed=forward)

    def _scouted(self, start: Vector | None) -> Sighting:
        self._sighting = self._sighting or scout(self.rates, start)
        return self._sighting

    @cached_property
    def _factors(self) -> gth.Elimination | None:
        rates = self.rates.assembled()
        return gth.eliminate_if_feasible(rates, partition(rates), self._request)

    @cached_property
    def _stored(self) -> System | None:
        try:
            return System(self.rates.assembled(), self._request)
        except ModelError:
            return None
