"""Lay a matrix out for many products, in whichever of two ways is faster for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsemc.core.sparse_rates import Rows
from sparsemc.kernels import diagonals, sliced, team, words
from sparsemc.kernels.arrays import Indices, Vector, zeros_with_margins
from sparsemc.kernels.diagonals import WIDTH

#: With fewer entries to a piece, taking them one by one is faster: with wide vectors, and without.
_LEAST_FILL_IF_WIDE, _LEAST_FILL = 1.9, 3.5
#: The fill is judged from this many slices.
_SAMPLE = 96
#: Room in the arrays for the piece that fills up a slice, or for a slice that is being collected.
_SPARE = 2**14


@dataclass(frozen=True)
class Layout:
    """A matrix as ``kernels.sliced`` or ``kernels.diagonals`` describes it."""

    order: Indices
    position: Indices
    starts: Indices
    words: Indices
    bits: int
    table: Vector
    by_diagonals: bool

    @classmethod
    def of(cls, rows: Rows) -> Layout:
        from sparsemc.kernels import lanes_compiled

        least = _LEAST_FILL_IF_WIDE if lanes_compiled.has_wide_vectors() else _LEAST_FILL
        fill = _sampled_fill(rows)
        return (cls.in_pieces(rows, 0.7 * fill) if fill >= least else None) or cls.sorted(rows)

    @classmethod
    def in_pieces(cls, rows: Rows, least_fill: float) -> Layout | None:
        """``None`` if the fill is less, or if the rates take more room than CSR does."""
        n, entries = rows.indptr.size - 1, rows.data.size
        starts = np.zeros(padded_size(n) // WIDTH + 1, np.int64)
        pieces = np.zeros(2 * (int(entries / least_fill) + starts.size + _SPARE), np.int32)
        table = zeros_with_margins(1, min(3 * entries // 2 + _SPARE, 2**31))[0]
        if not diagonals.collect.compiled(*rows, starts, pieces, table):
            return None
        order = np.arange(n, dtype=np.uint32)
        return cls(order, order, starts, pieces.view(np.uint32), 0, table, True)

    @classmethod
    def sorted(cls, rows: Rows) -> Layout:
        n = rows.indptr.size - 1
        order, position = np.empty(n, np.uint32), np.empty(n, np.uint32)
        starts = np.zeros(padded_size(n) // sliced.LANES + 1, np.int64)
        sliced.arrange.compiled(rows.indptr, order, position, starts)
        entries = np.zeros(starts[-1], np.uint32)
        for bits, table in words.tables(n, entries.size):
            full = np.zeros(1, bool)
            given = *rows, position, starts, entries, bits, table, full
            team.run(sliced.pack, team.row_tasks(n), *given, compiled=True)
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
