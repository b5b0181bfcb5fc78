"""The arrays of a CSR matrix as kernels take them, and cuts of such a matrix."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.kernels import csr, reshape
from sparsemc.kernels.runtime import thread_pool
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.pickles import by_arguments

_NO_DIAGONAL = np.empty(0)


class Rows(NamedTuple):
    """The arrays of a CSR matrix as kernels take them, with uint32 indices."""

    indptr: Indices
    indices: Indices
    data: Vector

    @classmethod
    def of(cls, matrix: sp.csr_array) -> Rows:
        """The arrays as writeable and contiguous, so that one compiled kernel serves all input."""
        indptr, indices = (
            np.require(array, np.int32, ["C", "W"]).view(np.uint32)
            for array in (matrix.indptr, matrix.indices)
        )
        return cls(indptr, indices, np.require(matrix.data, np.float64, ["C", "W"]))

    @classmethod
    def sized(cls, counts: Indices, indptr: Indices | None = None) -> Rows:
        """Room for rows of the given lengths, which may lie at the end of the array ``indptr``."""
        indptr = np.empty(counts.size + 1, np.uint32) if indptr is None else indptr
        indptr[0] = 0
        np.cumsum(counts, dtype=np.uint32, out=indptr[1:])
        return cls(indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return by_arguments(self, *self)

    def combined(
        self,
        x: Vector,
        scale: float = 1.0,
        diagonal: Vector | None = None,
        out: Vector | None = None,
    ) -> Vector:
        """``scale * (self @ x) + diagonal * x``."""
        out = np.empty(x.size) if out is None else out
        diagonal = _NO_DIAGONAL if diagonal is None else diagonal
        work = int(self.indptr[-1] - self.indptr[0]) + x.size
        tasks = thread_pool.row_tasks(x.size)
        thread_pool.run(csr.combine, tasks, *self, x, float(scale), diagonal, out, work=work)
        return out

    def tocsr(self) -> sp.csr_array:
        """A square SciPy matrix that shares these arrays."""
        n = self.indptr.size - 1
        return sp.csr_array(
            (self.data, self.indices.view(np.int32), self.indptr.view(np.int32)), shape=(n, n)
        )


class Cut:
    """Some rows and columns of a matrix, in a new order: counted at once, and copied on demand.

    What the rows lose is added to ``leak + leak_low``.
    """

    def __init__(self, whole: Rows, states: Indices, leak: Vector, leak_low: Vector) -> None:
        position = np.full(whole.indptr.size - 1, -1, np.int32)
        position[states] = np.arange(states.size, dtype=np.int32)
        #: The arguments with which kernels read the cut.
        self.given = (*whole, states, position)
        #: The entries of each row, and those left of the diagonal.
        self.counts, self.lower = np.empty((2, states.size), np.uint32)
        counted = self.counts, self.lower, leak, leak_low
        thread_pool.run(
            reshape.count_kept, thread_pool.row_tasks(states.size), *self.given, *counted
        )
        self.leak, self.size = leak, int(self.counts.sum())

    def rows(self) -> Rows:
        rows = Rows.sized(self.counts)
        thread_pool.run(
            reshape.copy_kept, thread_pool.row_tasks(self.counts.size), *self.given, *rows
        )
        return rows


def entry_rows(matrix: sp.csr_array) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
