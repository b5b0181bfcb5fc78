"""Symmetric Gauss-Seidel, as a preconditioner and as the smoother of the multilevel method.

With ``-Q = D - L - U`` it applies the inverse of ``(D - U) D^-1 (D - L)``. On the benchmark
chains it needs as few iterations as incomplete LU, and it has no set-up. What matters is the
order: with the states sorted by their distance to the exit, one sweep follows the drift.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sparsemc.core.rates import SparseRates
from sparsemc.core.rows import Cut
from sparsemc.kernels.graphs import layers
from sparsemc.kernels.linear import packed_entries, sweeps
from sparsemc.kernels.runtime import thread_pool
from sparsemc.kernels.runtime.jit import Kernel
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.solvers.linear.methods.bicgstab import Step
from sparsemc.solvers.linear.methods.rank_one import RankOne

#: Threads share a sweep if this share of its tasks need not wait for the one before.
_INDEPENDENT = 0.6
_EMPTY = np.empty(0)


def by_distance(rates: SparseRates, targets: Mask, *, forward: bool) -> Indices:
    """The states that lead to ``targets``, the nearest first, and else as sweeps are fastest."""
    order, layer = rates.layered(targets)
    if rates.work > thread_pool.THREAD_ABOVE:
        indptr, indices, _ = rates.pattern(forward=forward)
        layers.arrange(indptr, indices, layer, order)
    return order


def by_likeliest_path(rates: SparseRates) -> Indices:
    """The states by the probability of their likeliest path to a leak, the greatest first."""
    from scipy.sparse.csgraph import dijkstra

    lengths = rates.columns.tocsr()
    # Even a sure jump has some length, so that ties go to the shorter path.
    lengths.data = np.log(np.maximum(rates.exit[lengths.indices] / lengths.data, 1 + 1e-9))
    ends = np.flatnonzero(rates.leak > rates.leak.min(initial=0.0))
    distance = thread_pool.interruptibly(lambda: dijkstra(lengths, indices=ends, min_only=True))
    return np.argsort(distance, kind="stable").astype(np.uint32)


class Triangle(NamedTuple):
    """The entries on one side of the diagonal, as ``kernels.linear.sweeps`` describes them."""

    indptr: Indices
    entries: Indices
    bits: int
    table: Vector
    after: Indices
    #: The inner-loop steps that threads can share in a sweep, and at least 1.
    shared: int

    def sweep(self, kernel: Kernel[..., None], *args: Any) -> None:
        tasks = self.after.size
        thread_pool.run(
            kernel, tasks, *self[:-1], np.zeros(tasks, np.int64), *args, work=self.shared
        )

    def multiply(
        self, x: Vector, out: Vector, diagonal: Vector = _EMPTY, weights: Vector = _EMPTY
    ) -> None:
        work = int(self.indptr[-1] - self.indptr[0]) + x.size
        thread_pool.run(
            sweeps.multiply, self.after.size, *self[:4], diagonal, weights, x, out, work=work
        )


def _triangles(cut: Cut) -> list[Triangle]:
    """The lower and the upper, which share their entries and their table."""
    n = cut.counts.size
    pointers, tasks = np.zeros((2, n + 1), np.uint32), -(-n // sweeps.ROWS)
    np.cumsum(cut.lower, dtype=np.uint32, out=pointers[0, 1:])
    np.subtract(cut.counts, cut.lower, out=pointers[1, 1:])
    pointers[1, 0] = pointers[0, -1]
    np.cumsum(pointers[1], dtype=np.uint32, out=pointers[1])
    entries = np.empty(cut.size, np.uint32)
    for bits, table in packed_entries.tables(n, cut.size):
        after = np.full((2, tasks), -1)
        thread_pool.run(
            sweeps.copy_triangles, tasks, *cut.given, pointers, entries, bits, table, after
        )
        if after.min(initial=0) == 0:
            break
    free = np.count_nonzero(after < np.arange(tasks), axis=1) >= _INDEPENDENT * tasks
    shared = np.where(free, pointers[:, -1] - pointers[:, 0] + n, 1).tolist()
    return [Triangle(pointers[k], entries, bits, table, after[k], shared[k]) for k in range(2)]


class GaussSeidel:
    """The two triangles of ``R``, or of its transpose where ``forward``."""

    def __init__(self, rates: SparseRates, *, forward: bool) -> None:
        self.lower, self.upper = _triangles(rates.as_cut(forward=forward))
        self._exit, self.inverse, self._forward = rates.exit, 1.0 / rates.exit, forward
        #: Work space, which any call may overwrite.
        self.scratch = np.empty(rates.n)

    def __call__(self, b: Vector) -> Vector:
        x = self.descend(b)
        self.ascend(x)
        return x

    def descend(self, b: Vector) -> Vector:
        """``(D - U)^-1 b``."""
        x = np.empty(b.size)
        self.upper.sweep(sweeps.descend, self.inverse, 1.0, b, x, _EMPTY, _EMPTY)
        return x

    def depth(self, most: int) -> int:
        """The jumps from the last of the sorted states to the first, counted up to ``most``."""
        indptr, entries, bits, *_ = self.lower
        state = self.inverse.size - 1
        for jumps in range(most):
            if indptr[state] == indptr[state + 1]:
                return jumps
            state = int(entries[indptr[state] : indptr[state + 1]].min()) >> bits
        return most

    def drift(self) -> float:
        """The chance that a jump leads to an earlier state, on average over the states."""
        if self._forward:
            self.upper.multiply(self.inverse, self.scratch)
            return float(self.scratch.mean())
        self.lower.multiply(np.ones(self.inverse.size), self.scratch)
        return float((self.scratch * self.inverse).mean())

    def unsplit(self, x: Vector) -> Vector:
        """``(U - D) x`` in ``scratch``: the residual that ``x`` stands for, up to its sign."""
        self.upper.multiply(x, self.scratch, self._exit)
        return self.scratch

    def ascend(self, x: Vector) -> None:
        """Replace ``x`` by ``(D - L)^-1 D x``."""
        self.lower.sweep(sweeps.ascend, self.inverse, x, x)

    def split_step(self, rank_one: RankOne | None) -> Step:
        """The product with ``(D - U)^-1 A (D - L)^-1 D``, in two sweeps.

        This is Eisenstat's trick: ``x = (D - L)^-1 D v`` has ``-Q x = D v + (D - U) x - D x``.
        A solution of this system is turned into one of ``A`` by ``ascend``.
        """
        x = self.scratch
        column = rank_one.column() if rank_one is not None and self._forward else _EMPTY

        def step(v: Vector, out: Vector) -> Vector:
            self.lower.sweep(sweeps.ascend, self.inverse, v, x)
            amount = 0.0 if rank_one is None else float(rank_one.amount(x))
            self.upper.sweep(sweeps.descend, self.inverse, amount, column, x, v, out)
            return v

        return step
