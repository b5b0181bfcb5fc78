"""The variance of the gain up to a time.

From each working state, the first two moments of the gain solve

    m1' = Ψ m1 + A 1,    m2' = Ψ m2 + 2 A m1 + a,

where ``A`` has the income on its diagonal less the rates weighted by their costs, and ``a`` holds
the rates weighted by their squared costs. The cost of a chain of actions is random, and is tied to
the state in which it ends. The mean is taken off the income first, so that nothing cancels.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.numerics.arrays import Vector
from sparsemc.reliability.repairable.compiled import Compiled
from sparsemc.reliability.repairable.elimination import product
from sparsemc.solvers.transient.expm import expm_multiply


class _Outcomes(NamedTuple):
    """For each event: where it ends, the same weighted by its cost, and the mean square cost."""

    ending: sp.csr_array
    cost: sp.csr_array
    square: Vector

    def mixed(self, weights: Any) -> _Outcomes:
        ending, cost = product(weights, self.ending), product(weights, self.cost)
        return _Outcomes(ending, cost, weights @ self.square)

    def charged(self, fees: Vector) -> _Outcomes:
        """The same events, each with a fixed cost more."""
        square = fees**2 + 2 * fees * self.cost.sum(axis=1) + self.square
        return _Outcomes(self.ending, sp.diags_array(fees) @ self.ending + self.cost, square)


def _entries(compiled: Compiled) -> _Outcomes:
    """The actions that follow an entry to each working state."""
    m, tolls, laws = compiled.process.m, compiled.tolls[:, 0], compiled.laws
    ending, through_law = compiled.assembled(compiled.entering), compiled.entering[:, m:]
    law_cost = compiled.collect(product(laws, sp.diags_array(tolls) @ ending))[0]
    first = _Outcomes(ending, product(through_law, law_cost), np.zeros(m)).charged(tolls)
    law_square = compiled.collect((laws @ first.square)[:, None])[0].toarray().ravel()
    return first._replace(square=first.square + through_law @ law_square)


def variance(compiled: Compiled, t: float, mean: float) -> float:
    """The variance of the gain up to ``t``, whose ``mean`` is known."""
    process, m, entries = compiled.process, compiled.process.m, _entries(compiled)
    first = entries.mixed(sp.csr_array(process.start[None, :]))
    if t == 0:
        return max(float(first.square[0] - mean**2), 0.0)
    repairs = entries.mixed(process.menus.matrix(compiled.policy[m:])).charged(compiled.costs[m:])
    jumps = zip(entries.mixed(process.moves), repairs.mixed(process.failing), strict=True)
    rates, cost, square = (moved + failed for moved, failed in jumps)
    generator = rates - sp.diags_array(process.running.exit[:m])
    earning = sp.diags_array(process.income - mean / t) - cost
    # In this unit of money the blocks are of one size, whatever the currency.
    per_jump = abs(earning).sum(axis=1).max() / process.fastest
    unit = max(per_jump, (square.max() / process.fastest) ** 0.5) or 1.0
    earning, square = earning / unit, square / unit**2
    system = sp.block_array(
        [
            [generator, 2 * earning, sp.csr_array(square[:, None])],
            [None, generator, sp.csr_array(earning.sum(axis=1)[:, None])],
            [None, None, sp.csr_array((1, 1))],
        ],
        format="csr",
    )
    moments = expm_multiply(system * t, np.eye(1, 2 * m + 1, 2 * m)[0])
    second, centred = moments[:m] * unit**2, moments[m:-1] * unit
    return max(float((first.ending @ second - 2 * (first.cost @ centred) + first.square)[0]), 0.0)
