"""Lay a matrix out for many products, in whichever of two ways is faster for it."""

from __future__ import annotations

from bisect import bisect
from dataclasses import dataclass

import numpy as np

from sparsemc.core.rows import Rows
from sparsemc.kernels.arrays import LINE, aligned
from sparsemc.kernels.linear import packed_entries
from sparsemc.kernels.runtime import jit, thread_pool
from sparsemc.kernels.runtime.simd import WIDTH
from sparsemc.kernels.stepping import diagonals, sell_format
from sparsemc.numerics.arrays import Indices, Vector

#: A piece takes as long as this many single entries: with wide vectors, and without.
_PIECE_COST_IF_WIDE, _PIECE_COST = 1.9, 3.5
#: Finding a piece takes as long as this many products with it.
_FINDING_COST = 60
#: The fill is judged from this many slices, and a task may find this share of it.
_SAMPLE, _SHORTFALL = 96, 0.5
#: Each task that finds pieces has a table of its own, so their number doubles only at these
#: numbers of entries.
_DOUBLE_TASKS_AT = 200_000, 8_000_000, 50_000_000


@dataclass(frozen=True)
class MatrixLayout:
    """A matrix as ``sell_format`` or ``diagonals`` in ``kernels.stepping`` describes it."""

    order: Indices
    position: Indices
    starts: Indices
    words: Indices
    bits: int
    table: Vector
    by_diagonals: bool

    @classmethod
    def of(cls, rows: Rows, steps: float) -> MatrixLayout:
        """The layout in which ``steps`` products take the least time, with its making."""
        cost = _PIECE_COST_IF_WIDE if jit.load_compiler().has_wide_vectors() else _PIECE_COST
        fill = _sampled_fill(rows)
        pays = fill > cost * (1 + _FINDING_COST / steps)
        return (cls.in_pieces(rows, _SHORTFALL * fill) if pays else None) or cls.sorted(rows)

    @classmethod
    def in_pieces(cls, rows: Rows, least_fill: float) -> MatrixLayout | None:
        """``None`` if the fill is less, or if the rates take more room than CSR does."""
        n, slices = rows.indptr.size - 1, padded_size(rows.indptr.size - 1) // WIDTH
        tasks = 2 ** bisect(_DOUBLE_TASKS_AT, rows.data.size)
        firsts = slices * np.arange(tasks + 1) // tasks
        entries = rows.indptr[np.minimum(WIDTH * firsts, n)].astype(np.int64)
        spare = diagonals.MOST_IN_SLICE * np.arange(tasks + 1)
        pieces = (entries / least_fill).astype(np.int64) + firsts + spare
        places = WIDTH * (3 * entries // (2 * WIDTH) + spare)
        if places[-1] >= 2**31:
            return None
        shares, fitted = np.column_stack([firsts, pieces, places]), np.zeros(tasks, bool)
        starts, found = np.empty(2 * slices, np.int64), np.empty(2 * pieces[-1], np.int32)
        table = aligned(np.empty(places[-1] + LINE))
        given = *rows, shares, starts, found, table, fitted
        thread_pool.run(diagonals.collect, tasks, *given, work=8 * rows.data.size, compiled=True)
        order = np.arange(n, dtype=np.uint32)
        layout = cls(order, order, starts, found.view(np.uint32), 0, table, True)
        return layout if fitted.all() else None

    @classmethod
    def sorted(cls, rows: Rows) -> MatrixLayout:
        n = rows.indptr.size - 1
        order, position = np.empty(n, np.uint32), np.empty(n, np.uint32)
        starts = np.zeros(padded_size(n) // sell_format.SIMD_WIDTH + 1, np.int64)
        sell_format.arrange.compiled(rows.indptr, order, position, starts)
        entries = np.zeros(starts[-1], np.uint32)
        for bits, table in packed_entries.tables(n, entries.size):
            full = np.zeros(1, bool)
            given = *rows, position, starts, entries, bits, table, full
            thread_pool.run(sell_format.pack, thread_pool.row_tasks(n), *given, compiled=True)
            if not full[0]:
                break
        return cls(order, position, starts, entries, bits, table, False)


def padded_size(n: int) -> int:
    """The length of a vector on ``n`` states, in whole slices."""
    return -(-n // WIDTH) * WIDTH


def _sampled_fill(rows: Rows) -> float:
    """The mean number of entries in a piece, on some slices all over the matrix."""
    n = rows.indptr.size - 1
    if n < WIDTH:
        return 0.0
    count = min(_SAMPLE, n // WIDTH)
    slices = np.arange(count) * (n // WIDTH) // count
    states = (WIDTH * slices[:, np.newaxis] + np.arange(WIDTH)).ravel()
    firsts = rows.indptr[states].astype(np.int64)
    lengths = rows.indptr[states + 1] - firsts
    places = np.arange(lengths.sum()) + np.repeat(firsts - np.cumsum(lengths) + lengths, lengths)
    keys = rows.indices[places] + np.repeat(states // WIDTH * (n + WIDTH) - states % WIDTH, lengths)
    return keys.size / (1 + np.count_nonzero(np.diff(np.sort(keys))))
