"""The closed classes that a chain can end in, and how likely each is, and the law that results."""

from __future__ import annotations

import numpy as np

from sparsemc.core.classes import closed_classes
from sparsemc.core.parts import ChainParts
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.core.result import Result
from sparsemc.core.rewards import INPUT_ROUNDING
from sparsemc.core.selection import initial_law
from sparsemc.errors import ConvergenceError
from sparsemc.kernels.compensated import grouped_sums
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.linear.goal import SAFE, Goal, Solution, compensated_dot_rounding
from sparsemc.solvers.linear.system import System


class ClosedClasses:
    """``label`` numbers each state's closed class, or is -1. All count, or those in reach."""

    def __init__(self, chain: ChainParts, *, in_reach: bool = True) -> None:
        self._chain, self.rates = chain, chain.rates
        known = in_reach and chain.start is not None
        self.label, self.count = closed_classes(
            self.rates, initial_law(chain) > 0 if known else None
        )

    def sums(self, values: Vector) -> Vector:
        """The sum over each class, as accurate as ``goal.dot``."""
        sums, carry = np.zeros(self.count), np.zeros(self.count)
        grouped_sums(self.label, values, sums, carry)
        return self.rates.total(np.where(np.isfinite(sums), sums + np.nan_to_num(carry), sums))

    def spread(self, per_class: Vector) -> Vector:
        """Each class's value on its states, and 0 elsewhere."""
        return np.append(per_class, 0.0)[self.label]

    def probabilities(self, goal: Goal, request: Request) -> Solution:
        """The probability of ending in each class. The weights of ``goal`` are per class."""
        if self.count == 1:
            return Solution(np.ones(1), np.zeros(1), "graph")
        rates, start = self.rates, initial_law(self._chain)
        arrived, error, method = start, np.zeros(rates.n), "graph"
        passing = rates.reachable(start > 0, forward=True) & (self.label < 0)
        rounding = compensated_dot_rounding(rates) + INPUT_ROUNDING
        if rates.largest(passing.any()):
            part = rates.restrict(passing)
            weights = tuple(
                None if w is None else part.take(rates.flow(self.spread(w), forward=False))
                for w in goal.weights
            )
            system = System(part.rates, request, forward=True)
            time = system.solve(part.take(start), Goal(goal.rtol, goal.atol, weights))
            with np.errstate(all="ignore"):
                arrived = start + rates.flow(part.put(time.x, np.zeros(rates.n)), forward=True)
                error = rates.flow(part.put(time.error, error), forward=True)
            # Each product in the two flows may underflow.
            error += rates.rounding(forward=True) / UNIT_ROUNDOFF * SMALLEST
            rounding, method = rounding + rates.rounding(forward=True), time.method
        found = Solution(self.sums(arrived), SAFE * self.sums(error), method)
        return found.widened(rounding)


def finish_law(
    chain: ChainParts, law: Solution, request: Request, *, proved: bool = True
) -> Result:
    """The result for a law on the states, whose error is the 1-norm of those of its entries."""
    rates, worst = chain.rates, 0.0
    if entrywise := request.entrywise(rates.total(chain.n_states)):
        with np.errstate(all="ignore"):
            shares = np.where(law.error <= UNDERFLOW, 0.0, (law.error - UNDERFLOW) / law.x)
        request.stats["entrywise"] = worst = float(rates.largest(shares.max(initial=0.0)))
    error = SAFE * rates.total(law.error.sum())
    result = request.finish(law.x, error, proved=proved, method=law.method, scale=1.0)
    if entrywise and not worst <= request.rtol:
        raise ConvergenceError(
            f"{law.method} left an entry with a relative error of {worst:.3g}, and atol=0 asks "
            f"for {request.rtol:.3g} in each. Raise rtol, or give an atol to bound only their sum.",
            result,
        )
    return result
