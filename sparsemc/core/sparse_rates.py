"""Rates that are stored as a CSR matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rates import Part, Rates
from sparsemc.kernels import csr, reshape
from sparsemc.kernels.compensated import two_sum
from sparsemc.kernels.graphs import graph, layers
from sparsemc.kernels.runtime import jit, thread_pool
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

_NO_DIAGONAL = np.empty(0)
#: Each thread of a transposition needs a counter for every state, so it must have much to do.
_MOST_PARTS, _WORK_PER_PART = 4, 4_000_000


class Rows(NamedTuple):
    """The arrays of a square CSR matrix as kernels take them, with uint32 indices."""

    indptr: Indices
    indices: Indices
    data: Vector

    @classmethod
    def sized(cls, counts: Indices, indptr: Indices | None = None) -> Rows:
        """Room for rows of the given lengths, which may lie at the end of the array ``indptr``."""
        indptr = np.empty(counts.size + 1, np.uint32) if indptr is None else indptr
        indptr[0] = 0
        np.cumsum(counts, dtype=np.uint32, out=indptr[1:])
        return cls(indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))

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
        thread_pool.run(
            csr.combine,
            thread_pool.row_tasks(x.size),
            *self,
            x,
            float(scale),
            diagonal,
            out,
            work=work,
        )
        return out

    def tocsr(self) -> sp.csr_array:
        """A SciPy matrix that shares these arrays."""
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

    def row(self, state: int) -> Vector:
        """The rates into the cut from a state of the whole."""
        indptr, indices, data, _, position = self.given
        entries, row = slice(indptr[state], indptr[state + 1]), np.zeros(self.counts.size)
        places = position[indices[entries]]
        row[places[places >= 0]] = data[entries][places >= 0]
        return row


class SparseRates(Rates):
    """Stored rates: positive, off the diagonal and without duplicates.

    Linear solves take ``leak + leak_low`` as the exact leak. A huge mean time would otherwise
    magnify the rounding of the leak past any tolerance.
    """

    #: The error of ``leak + leak_low`` is at most this share of ``abs(leak) + _shift``.
    _leak_rounding = 0.0
    _shift = 0.0

    def __init__(
        self,
        rows: Rows | Cut,
        exit: Vector,
        leak: Vector | None = None,
        exit_rounding: float = 2 * UNIT_ROUNDOFF,
        leak_low: Vector | None = None,
    ) -> None:
        self._source = rows
        self.exit = exit
        self.leak = np.zeros(exit.size) if leak is None else leak
        self.leak_low = leak_low
        self.exit_rounding = exit_rounding
        self.work = (rows.size if isinstance(rows, Cut) else rows.data.size) + exit.size

    @property
    def rows(self) -> Rows:
        """``R``. A cut is copied only now, since sweeps get by with its triangles."""
        source = self._source
        if isinstance(source, Cut):
            self._source = source = source.rows()
        return source

    def __getstate__(self) -> dict[str, Any]:
        cached = {"columns", "_sources", "matrix", "_transposed_matrix"}
        kept = {name: value for name, value in vars(self).items() if name not in cached}
        return {**kept, "_source": self.rows}

    @cached_property
    def columns(self) -> Rows:
        """The rows of the transpose."""
        return self._transposed(np.empty_like(self.rows.data))

    @cached_property
    def _sources(self) -> Rows:
        """The pattern of the transpose, which is all that a backward search needs."""
        return self.columns if "columns" in vars(self) else self._transposed(np.empty(0))

    def _transposed(self, data: Vector) -> Rows:
        indptr, indices = np.empty(self.n + 1, np.uint32), np.empty_like(self.rows.indices)
        parts = min(thread_pool.pool.threads, 1 + self.work // _WORK_PER_PART, _MOST_PARTS)
        cursors = np.zeros((parts, self.n), np.uint32)
        thread_pool.run(
            reshape.transpose, parts, *self.rows, cursors, indptr, indices, data, phases=3
        )
        return Rows(indptr, indices, data)

    def pattern(self, *, forward: bool) -> Rows:
        """``oriented``, whose rates may be left out."""
        return self._sources if forward else self.rows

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
        return int(np.diff(self._sources.indptr).max(initial=0))

    def combine(
        self, x: Vector, scale: float, diagonal: Vector | None, out: Vector, *, forward: bool
    ) -> None:
        if self.work <= jit.SMALL_ARRAY:  # SciPy is as fast here, and needs no compiler.
            np.multiply((self._transposed_matrix if forward else self.matrix) @ x, scale, out=out)
            if diagonal is not None:
                out += diagonal * x
        else:
            self.oriented(forward=forward).combined(x, scale, diagonal, out)

    def flow(self, x: Vector, *, forward: bool) -> Vector:
        if forward and "columns" not in vars(self):  # One product does not earn a transpose.
            return self._transposed_matrix @ x
        return super().flow(x, forward=forward)

    def rounding(self, *, forward: bool) -> float:
        return ((self._longest_column if forward else self._longest_row) + 3) * UNIT_ROUNDOFF

    def residual(
        self, b: Vector, high: Vector, low: Vector, *, forward: bool
    ) -> tuple[Vector, Vector]:
        value, slack = np.empty(self.n), np.empty(self.n)
        args = (*self.rows, self.leak, b, high, low)
        if forward:
            terms = self._longest_row + self._longest_column
            csr.forward_residual(*args, terms, value, np.empty(self.n), slack)
        else:
            thread_pool.run(
                csr.residual, thread_pool.row_tasks(self.n), *args, value, slack, work=4 * self.work
            )
        if self.leak_low is not None:
            at = np.flatnonzero((self.leak != 0) | (self.leak_low != 0))
            term = self.leak_low[at] * high[at]
            value[at] -= term
            size = (np.abs(self.leak[at]) + self._shift) * np.abs(high[at])
            slack[at] += (
                UNIT_ROUNDOFF * (np.abs(value[at]) + 4 * np.abs(term)) + self._leak_rounding * size
            )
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
        graph.search(self._sources.indptr, self._sources.indices, passable, seen, order)
        return seen & passable

    def nearest_first(self, targets: Mask) -> Indices:
        """The states that lead to ``targets``, by the number of jumps that they need."""
        return self.layered(targets)[0]

    def layered(self, targets: Mask) -> tuple[Indices, Indices]:
        """``nearest_first``, and the layer of each state as ``layers.peel`` numbers them."""
        order, layer = np.empty(self.n + 1, np.uint32), targets.astype(np.uint8)
        count = layers.peel(self._sources.indptr, self._sources.indices, layer, order)
        return order[:count], layer

    def restrict(self, keep: Mask) -> Part:
        if keep.all():
            return Part(self, keep, None)
        states = np.flatnonzero(keep).astype(np.uint32)
        return Part(self.among(states), keep, states)

    def among(self, states: Indices) -> SparseRates:
        """The rates among ``states`` (uint32), numbered in that order; the rest become leak.

        Rows stay sorted only if ``states`` is.
        """
        low = np.zeros(states.size) if self.leak_low is None else self.leak_low[states]
        leak = self.leak[states] if self.leak.any() else np.zeros(states.size)
        cut = Cut(self.rows, states, leak, low)
        return self._derived(cut, self.exit.take(states), cut.leak, low, self._longest_row + 2)

    def as_cut(self, *, forward: bool) -> Cut:
        """``oriented`` as a cut, which may spare making it."""
        if isinstance(self._source, Cut) and not forward:
            return self._source
        every, unused = np.arange(self.n, dtype=np.uint32), np.zeros(self.n)
        return Cut(self.oriented(forward=forward), every, unused, unused)

    def isolating(self, padding: Mask, exit: Vector) -> SparseRates:
        """These rates with the states ``padding`` cut off, each leaking at its ``exit``."""
        states = np.flatnonzero(~padding).astype(np.uint32)
        rest = self.among(states)
        counts, leak, low = np.zeros(self.n, np.uint32), exit.copy(), np.zeros(self.n)
        counts[states], leak[states], low[states] = (
            np.diff(rest.rows.indptr),
            rest.leak,
            rest.leak_low,
        )
        rows = Rows(Rows.sized(counts).indptr, states[rest.rows.indices], rest.rows.data)
        return rest._derived(rows, np.where(padding, exit, self.exit), leak, low, 0)

    def shifted(self, rate: float) -> SparseRates:
        """``Q + rate * I``, whose leak may be negative. Only its residuals can be trusted."""
        leak, low = two_sum(self.leak, -rate)  # type: ignore[arg-type]
        low = low if self.leak_low is None else low + self.leak_low  # type: ignore[assignment]
        rates = self._derived(self.rows, self.exit - rate, leak, low, 2)
        rates._shift += rate
        return rates

    def _derived(
        self, rows: Rows | Cut, exit: Vector, leak: Any, low: Any, terms: int
    ) -> SparseRates:
        """Rates whose leak is this one's plus a compensated sum of so many ``terms``."""
        rates = SparseRates(rows, exit, leak, self.exit_rounding + 2 * UNIT_ROUNDOFF, low)
        rates._leak_rounding = self._leak_rounding + 2 * (terms * UNIT_ROUNDOFF) ** 2
        rates._shift = self._shift
        return rates

    def assembled(self) -> SparseRates:
        return self
