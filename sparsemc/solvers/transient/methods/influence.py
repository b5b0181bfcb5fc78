"""A bound on how far a unit of misplaced probability in each state can move one reading.

If ``x > 0`` and ``c x - Q x >= abs(r)``, then ``E(t) x <= exp(c t) x``, and so

    integral of E(s) abs(r) over [0, t] <= exp(c t) x,
    E(t) abs(r) <= exp(c t) max(abs(r) / x) x.

With ``c`` near one over the last time, ``x`` is the discounted total of the reward. It takes one
factorisation, and the inequality is checked on a compensated residual.
"""

from __future__ import annotations

import math

import numpy as np

from sparsemc.kernels import compensated
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.solvers.linear.methods.lu import factor_lu
from sparsemc.solvers.transient.problem import TransientProblem

#: No weight is lower, so that a vector divided by the weights stays far from overflow.
_LEAST = 2.0**-400
#: The share of ``c x`` that the residual may be, and a factor that covers it and all rounding.
_RESIDUAL, _COVER = 0.01, 1.02
_MOST_REFINEMENTS = 12


def weights(problem: TransientProblem, order: Indices) -> Vector:
    """For a problem with one reading, each state's share of the last gain, as a power of 2."""
    (reward,), end = problem.rewards, float(problem.clock[-1])
    discount, size = 2.0 ** round(-math.log2(end)), np.abs(reward.vector) / problem.heights[0]
    x = _discounted(problem, order, size + _LEAST, discount)
    if x is None:
        return np.ones(size.size)
    reach = problem.heights[0] / problem.gains[-1, 0] if reward.total else (size / x).max()
    shares = _COVER * math.exp(_COVER * discount * end) * reach * x
    return np.ldexp(1.0, np.frexp(np.clip(shares, _LEAST, 0.5))[1])


def _discounted(
    problem: TransientProblem, order: Indices, source: Vector, rate: float
) -> Vector | None:
    """``x > 0`` with ``source + Q x <= (1 + _RESIDUAL) rate x`` but for rounding, if found."""
    rates = problem.rates.assembled()
    solve = factor_lu(rates.shifted(-rate), order, forward=False)
    if solve is None:
        return None
    high, low, residual = np.zeros(rates.n), np.zeros(rates.n), source
    for _ in range(_MOST_REFINEMENTS):
        compensated.accumulate(high, low, solve(residual))
        residual, slack = rates.residual(source - rate * high, high, low, forward=False)
        if (high > 0).all() and (residual + slack < _RESIDUAL * rate * high).all():
            return high
    return None
