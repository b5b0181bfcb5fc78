"""Rates that are stored as a CSR matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rates import Part, Rates
from sparsemc.kernels import csr, graph, jit, reshape, team
from sparsemc.kernels.arrays import UNIT, Indices, Mask, Vector

_NO_DIAGONAL = np.empty(0)


class Rows(NamedTuple):
    """The arrays of a square CSR matrix as kernels take them, with uint32 indices."""

    indptr: Indices
    indices: Indices
    data: Vector

    @classmethod
    def sized(cls, counts: Indices) -> Rows:
        """Room for rows of the given lengths."""
        indptr = np.zeros(counts.size + 1, np.uint32)
        np.cumsum(counts, out=indptr[1:])
        return cls(indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))

    def tocsr(self) -> sp.csr_array:
        """A SciPy matrix that shares these arrays."""
        n = self.indptr.size - 1
        return sp.csr_array(
            (self.data, self.indices.view(np.int32), self.indptr.view(np.int32)), shape=(n, n)
        )


class SparseRates(Rates):
    """Stored rates: positive, off the diagonal, without duplicates and sorted in each row."""

    def __init__(
        self, rows: Rows, exit: Vector, leak: Vector | None = None, exit_rounding: float = 2 * UNIT
    ) -> None:
        self.rows = rows
        self.exit = exit
        self.leak = np.zeros(exit.size) if leak is None else leak
        self.exit_rounding = exit_rounding
        self.work = rows.data.size + exit.size

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.rows, self.exit, self.leak, self.exit_rounding)

    @cached_property
    def columns(self) -> Rows:
        """The rows of the transpose."""
        indptr = np.zeros(self.n + 2, np.uint32)
        indices, data = np.empty_like(self.rows.indices), np.empty_like(self.rows.data)
        reshape.transpose(*self.rows, indptr, indices, data)
        return Rows(indptr[:-1], indices, data)

    def oriented(self, *, forward: bool) -> Rows:
        """The matrix whose product with a column is ``x R`` (``forward``) or ``R x``."""
        return self.columns if forward else self.rows

    @cached_property
    def matrix(self) -> sp.csr_array:
        """``R`` for SciPy. It shares the arrays, so it must not be changed."""
        return self.rows.tocsr()

    @cached_property
    def _transposed_matrix(self) -> sp.csc_array:
        return self.matrix.T

    @cached_property
    def _longest_row(self) -> int:
        return int(np.diff(self.rows.indptr).max(initial=0))

    @cached_property
    def _longest_column(self) -> int:
        return int(np.diff(self.columns.indptr).max(initial=0))

    def combine(
        self, x: Vector, scale: float, diagonal: Vector | None, out: Vector, *, forward: bool
    ) -> None:
        if self.work <= jit.COMPILE_ABOVE / 16:  # SciPy is as fast here, and needs no compiler.
            np.multiply((self._transposed_matrix if forward else self.matrix) @ x, scale, out=out)
            if diagonal is not None:
                out += diagonal * x
            return
        diagonal = _NO_DIAGONAL if diagonal is None else diagonal
        rows = self.oriented(forward=forward)
        tasks = team.row_tasks(self.n)
        team.run(csr.combine, tasks, *rows, x, float(scale), diagonal, out, work=self.work)

    def rounding(self, *, forward: bool) -> float:
        return ((self._longest_column if forward else self._longest_row) + 3) * UNIT

    def residual(
        self, b: Vector, high: Vector, low: Vector, *, forward: bool
    ) -> tuple[Vector, Vector]:
        value, slack = np.empty(self.n), np.empty(self.n)
        args = (*self.rows, self.leak, b, high, low)
        if forward:
            terms = self._longest_row + self._longest_column
            csr.forward_residual(*args, terms, value, np.empty(self.n), slack)
        else:
            team.run(csr.residual, team.row_tasks(self.n), *args, value, slack, work=4 * self.work)
        return value, slack

    def reachable(self, sources: Mask, *, forward: bool, through: Mask | None = None) -> Mask:
        seen = sources.copy()
        order = np.empty(self.n, np.uint32)
        if forward:
            passable = np.ones(self.n, bool) if through is None else np.array(through)
            graph.search(self.rows.indptr, self.rows.indices, passable, seen, order)
            return seen
        # Backwards, a state outside ``through`` is entered but not passed, and then taken out.
        passable = np.ones(self.n, bool) if through is None else through | sources
        graph.search(self.columns.indptr, self.columns.indices, passable, seen, order)
        return seen & passable

    def restrict(self, keep: Mask) -> Part:
        if keep.all():
            return Part(self, keep, None)
        states = np.flatnonzero(keep).astype(np.uint32)
        return Part(self.among(states), keep, states)

    def among(self, states: Indices) -> SparseRates:
        """The rates among ``states`` (uint32), numbered in that order; the rest become leak.

        Rows stay sorted only if ``states`` is.
        """
        position = np.full(self.n, -1, np.int32)
        position[states] = np.arange(states.size, dtype=np.int32)
        counts, leak = np.empty(states.size, np.uint32), self.leak[states]
        tasks = team.row_tasks(states.size)
        team.run(reshape.count_kept, tasks, *self.rows, states, position, counts, leak)
        rows = Rows.sized(counts)
        team.run(reshape.copy_kept, tasks, *self.rows, states, position, *rows)
        return SparseRates(rows, self.exit[states], leak, self.exit_rounding + 2 * UNIT)

    def assembled(self) -> SparseRates:
        return self
