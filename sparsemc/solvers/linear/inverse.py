"""Approximate solutions of ``-Q x = b`` on one block of states, by the cheapest method that works.

The inverse keeps to a method of its plan until that stalls, and then takes the next. Nothing here
is proved; ``refinement`` and ``gain`` do that from the true residual.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from sparsemc.numerics.arrays import Vector
from sparsemc.solvers.attempts import outcomes
from sparsemc.solvers.linear import plan
from sparsemc.solvers.linear.methods.bicgstab import bicgstab
from sparsemc.solvers.linear.methods.gauss_seidel import GaussSeidel
from sparsemc.solvers.linear.methods.rank_one import RankOne

_log = logging.getLogger(__name__)


class ApproximateInverse:
    """Solves ``A x = b`` or ``x A = b`` roughly, for ``A = -Q + ones * border``.

    The rank-one ``border`` turns a chain without one of its states into the Poisson equation of
    the whole, and into its balance equations; see ``gain``.
    """

    def __init__(self, block: plan.Block) -> None:
        self._block = block
        self._remaining = outcomes(plan.methods(block), block.request)
        self._current = next(self._remaining, None)
        self.method = self._current.name if self._current else block.request.method

    def transposed(self) -> ApproximateInverse:
        """The inverse for the other direction. Factors that either makes serve both."""
        return ApproximateInverse(replace(self._block, forward=not self._block.forward))

    def escalate(self) -> bool:
        """Move to the next method, and tell whether there is one."""
        self._current = after = next(self._remaining, None)
        if after is not None:
            _log.info("%s stalled on %d states; trying %s", self.method, after.rates.n, after.name)
            self.method = after.name
        return after is not None

    def solve(self, b: Vector, allowed: Vector | float, border: Vector | None = None) -> Vector:
        """``x`` whose residual is meant to be within ``allowed``; 0 if no method is left."""
        while (method := self._current) is not None:
            order = slice(None) if method.order is None else method.order
            local_allowed = allowed[order] if isinstance(allowed, np.ndarray) else allowed
            rank_one = None
            if border is not None:
                rank_one = RankOne(method.rates, border[order], forward=self._block.forward)
            with np.errstate(all="ignore"):
                found, converged = self._run(method, b[order], local_allowed, rank_one)
            if found is not None and method.rates.largest(not np.isfinite(found).all()):
                found, converged = None, False
            x = found
            if found is not None and method.order is not None:
                x = np.empty(b.size)
                x[order] = found
            if not converged:
                self.escalate()
            if x is not None and (converged or self._current is None):
                return x
        return np.zeros(b.size)

    def _run(
        self, method: plan.Method, b: Vector, allowed: Vector | float, rank_one: RankOne | None
    ) -> tuple[Vector | None, bool]:
        rates, apply, limit = method.rates, method.apply, method.stall_limit
        forward, request = self._block.forward, self._block.request
        if limit is None:
            request.count(iterations=1)
            solve = partial(apply, forward=forward)
            return (solve if rank_one is None else rank_one.corrected(solve))(b), True
        if isinstance(apply, GaussSeidel):
            # The split residual is in the units of x. For rows it is made a flow again.
            unit = allowed / rates.exit if forward else _least_ratio(allowed, rates.exit)

            def excess(residual: Vector) -> float:
                if isinstance(unit, np.ndarray):
                    return self._greatest(apply.unsplit(residual * unit), allowed)
                return self._greatest(apply.unsplit(residual), allowed / unit)

            split = apply.split_step(rank_one)
            x, met = bicgstab(rates, split, apply.descend(b), unit, excess, limit, request)
            if x is not None:
                apply.ascend(x)
            return x, met
        precondition = apply if rank_one is None else rank_one.corrected(apply)

        def step(residual: Vector, product: Vector) -> Vector:
            request.charge(method.products)
            z = precondition(residual)
            rates.combine(z, -1.0, rates.exit, product, forward=forward)
            if rank_one is not None:
                rank_one.add(rank_one.amount(z), product)
            return z

        return bicgstab(rates, step, b.copy(), allowed, self._greatest, limit, request)

    def _greatest(self, values: Vector, unit: Vector | float = 1.0) -> float:
        """The greatest of ``abs(values / unit)`` over all processes."""
        if isinstance(unit, np.ndarray):
            values, unit = values / unit, 1.0
        local = np.maximum(values.max(initial=0.0), -values.min(initial=0.0)) / unit
        return self._block.rates.largest(float(local))


def _least_ratio(top: Vector | float, bottom: Vector) -> np.float64:
    return (top / bottom).min() if isinstance(top, np.ndarray) else top / bottom.max()
