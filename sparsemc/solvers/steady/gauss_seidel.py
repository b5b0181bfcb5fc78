"""Symmetric Gauss-Seidel, as a preconditioner and as the smoother of the multilevel method.

With ``-Q = D - L - U`` it applies the inverse of ``(D - U) D^-1 (D - L)``. On the benchmark
chains it needs as few iterations as incomplete LU, and it has no set-up. What matters is the
order: with the states sorted by their distance to the exit, one sweep follows the drift.
"""

from __future__ import annotations

import numpy as np

from sparsemc.core.sparse_rates import SparseRates
from sparsemc.kernels import sweeps, team
from sparsemc.kernels.arrays import Indices, Vector
from sparsemc.solvers.steady.bicgstab import Step
from sparsemc.solvers.steady.rank_one import RankOne


def by_likeliest_path(rates: SparseRates) -> Indices:
    """The states by the probability of their likeliest path to a leak, the greatest first."""
    from scipy.sparse.csgraph import dijkstra

    lengths = rates.columns.tocsr()
    # Even a sure jump has some length, so that ties go to the shorter path.
    lengths.data = np.log(np.maximum(rates.exit[lengths.indices] / lengths.data, 1 + 1e-9))
    ends = np.flatnonzero(rates.leak > rates.leak.min(initial=0.0))
    distance = team.interruptibly(lambda: dijkstra(lengths, indices=ends, min_only=True))
    return np.argsort(distance, kind="stable").astype(np.uint32)


class GaussSeidel:
    """The two triangles of ``R``, or of its transpose where ``forward``."""

    def __init__(self, rates: SparseRates, *, forward: bool) -> None:
        self.lower, self.upper = rates.triangles(forward=forward)
        self._exit, self.inverse = rates.exit, 1.0 / rates.exit

    def __call__(self, b: Vector) -> Vector:
        x = self.descend(b)
        self.ascend(x)
        return x

    def descend(self, b: Vector) -> Vector:
        """``(D - U)^-1 b``."""
        x = np.empty(b.size)
        sweeps.descend(*self.upper, self.inverse, b, x)
        return x

    def is_deep(self, jumps: int) -> bool:
        """Whether the last of the sorted states is over ``jumps`` from the first."""
        indptr, indices, _ = self.lower
        state = self.inverse.size - 1
        for _ in range(jumps):
            if indptr[state] == indptr[state + 1]:
                return False
            state = int(indices[indptr[state] : indptr[state + 1]].min())
        return True

    def unsplit(self, x: Vector) -> Vector:
        """``(D - U) x``."""
        return self.upper.combined(x, -1.0, self._exit)

    def ascend(self, x: Vector) -> None:
        """Replace ``x`` by ``(D - L)^-1 D x``."""
        sweeps.ascend(*self.lower, self.inverse, x, x)

    def split_step(self, rank_one: RankOne | None) -> Step:
        """The map from ``v`` to ``x = (D - L)^-1 D v`` and ``(D - U)^-1 A x``, in two sweeps.

        This is Eisenstat's trick: ``-Q x = D v + (D - U) x - D x``, so no product is needed.
        """
        n = self.inverse.size
        scratch = np.empty(n)
        extra = self.inverse if rank_one is None else self.descend(rank_one.column())

        def step(v: Vector) -> tuple[Vector, Vector]:
            x, out = np.empty(n), np.empty(n)
            sweeps.ascend(*self.lower, self.inverse, v, x)
            amount = 0.0 if rank_one is None else float(rank_one.amount(x))
            sweeps.complete(*self.upper, self.inverse, v, x, amount, extra, scratch, out)
            return x, out

        return step
