"""Uniformization of a sum of like gaps, whose number is a discrete phase-type count.

A state is a phase of the gap and a state of the count, so a column on the states is a matrix ``V``.
With the gap's step ``P``, exits ``a`` and start ``beta``, and the count's step ``S``,

    V <- P V + a (S (beta V)')'.

The walk is backwards. Where every state of the count can return to the first, a forward step
would round a long sum each time, and the bound would grow with the size of the count.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.phase_type.phases import Phases
from sparsemc.solvers.lifetimes.series import NEGLIGIBLE, BatchedWalk
from sparsemc.solvers.lifetimes.steps import uniformized

#: Up to this order, a dense product with the gap's step is faster than a sparse one.
_DENSE_ORDER = 32
_STEPS_PER_BATCH = 128


class RandomSumWalk(BatchedWalk):
    """Survival and density of the sum of ``count`` gaps, each of the law ``term``."""

    def __init__(self, term: Phases, count: Phases, floor: float) -> None:
        gap, beta = term.rates.assembled(), term.start
        S, first, stop = count.moves, count.start, count.rates.leak
        super().__init__(float(gap.exit.max()), 2, floor)
        P = uniformized(gap, self.rate)
        step = sp.hstack([P, sp.csr_array(gap.leak[:, None] / self.rate)], format="csr")
        self._step = step.toarray() if gap.n <= _DENSE_ORDER else step
        self._beta, self._first, self._S = beta, first, sp.block_diag([S, S], format="csr")
        # Survival and density side by side, above a spare row for what follows a gap's end.
        columns = np.hstack([np.ones((gap.n, stop.size)), np.outer(gap.leak, stop)])
        self._V = np.pad(columns, ((0, 1), (0, 0)))
        terms = np.diff(step.indptr).max() + np.count_nonzero(beta) + np.diff(S.indptr).max()
        self._step_rounding = (terms + 8) * UNIT_ROUNDOFF + gap.exit_rounding

    def _batch(self, steps: int) -> tuple[Vector, Vector, float]:
        V, terms = self._V.copy(), np.empty((min(steps, _STEPS_PER_BATCH), 2))
        for row in terms:
            restart = self._beta @ V[:-1]
            row[:] = restart.reshape(2, -1) @ self._first
            V[-1] = self._S @ restart
            V[:-1] = self._step @ V
        V[V < NEGLIGIBLE] = 0.0
        self._V = V
        return terms, np.zeros(len(terms)), float(V[:-1, : self._first.size].max())

    def rounding(self, steps: Vector) -> Vector:
        return (steps + 1) * self._step_rounding + np.count_nonzero(self._first) * UNIT_ROUNDOFF
