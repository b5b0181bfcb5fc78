"""Check a rank's rows a batch at a time, and make stored rates of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.building.assembly import settled_rows
from sparsemc.core import memory, validation
from sparsemc.core.rates import SparseRates
from sparsemc.core.rows import Rows
from sparsemc.distributed import faults, slices
from sparsemc.distributed.rates.stored_rates import StoredRates
from sparsemc.distributed.world import Shares, world
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF


class RowStore:
    """Takes this rank's rows in order. ``describe`` names a state, by its index, in a message."""

    def __init__(
        self, shares: Shares, discrete: bool, describe: Callable[[int], str] = str
    ) -> None:
        world().require_indices(shares.count, "The number of states")
        self._shares, self._discrete, self._describe = shares, discrete, describe
        n = len(shares.own)
        memory.require(24 * n, f"A rank's share of {n:,} states", "Use more machines.")
        self._exit, self._loops = np.empty(n), np.zeros(n)
        self._near, self._far = _Growing(n, n), _Growing(n, shares.count)

    def add(self, rows: range, given: Any, epsilon: float = 0.0) -> None:
        """Take the rates or probabilities out of the states ``rows``. No message is sent.

        ``epsilon`` is the precision of the entries, where that is less than their dtype's.
        """
        matrix, of_dtype = self._checked(rows, given)
        epsilon = max(epsilon, of_dtype)
        moves, loops = slices.without_diagonal(matrix, rows)
        with np.errstate(over="ignore", invalid="ignore"):  # Such rows are refused when settled.
            exit = slices.row_totals(moves.indptr, moves.data)
        if self._discrete and epsilon > 2 * UNIT_ROUNDOFF:
            allowed = validation.sum_tolerance(np.diff(matrix.indptr), epsilon)
            exit, loops = _mended(moves, exit, loops, allowed)
        rates = SparseRates(Rows(moves.indptr, moves.indices, moves.data), exit)
        rates, loops = settled_rows(
            rates, np.maximum(loops, 0.0), self._discrete, lambda i: self._describe(rows[i])
        )
        own = self._shares.own
        at = slice(rows.start - own.start, rows.stop - own.start)
        self._exit[at] = rates.exit
        if loops.any():  # Pages that are never written take no memory.
            self._loops[at] = loops
        near, far = slices.near_and_far(moves, own)
        self._near.put(at, near)
        self._far.put(at, far)

    def _checked(self, rows: range, given: Any) -> tuple[sp.csr_array, float]:
        what = f"The matrix of the rows {rows.start} to {rows.stop - 1}"
        matrix, epsilon = validation.as_csr(given, what)
        if matrix.shape != (shape := (len(rows), self._shares.count)):
            raise ModelError(
                f"{what} has shape {matrix.shape}. Give {shape}: a column for every state."
            )
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        if not (matrix.data.min(initial=0) >= 0 and matrix.data.max(initial=0) < np.inf):
            self._refuse_bad_entry(rows, matrix.tocoo())
        return matrix, epsilon

    def _refuse_bad_entry(self, rows: range, entries: sp.coo_array) -> None:
        """Only a generator's diagonal may be negative."""
        signed = (entries.col == entries.row + np.int64(rows.start)) & (not self._discrete)
        bad = ~np.isfinite(entries.data) | ((entries.data < 0) & ~signed)
        if bad.any():
            at = int(np.argmax(bad))
            raise ModelError(
                f"The row of the state {self._describe(rows[entries.row[at]])} has "
                f"{entries.data[at]:g} in column {entries.col[at]}. Rates and probabilities are "
                "finite and not negative; check how it was computed."
            )

    def finish(self) -> tuple[StoredRates, Vector]:
        """The rates and the self-loops. This is collective."""
        near, far = self._near.matrix(), self._far.matrix()
        return StoredRates(near, far, self._exit, self._shares), self._loops


def store(
    shares: Shares, make: Callable[[range], Any], discrete: bool, epsilon: float = 0.0
) -> tuple[StoredRates, Vector]:
    """The rates and self-loops of the rows that ``make`` gives without sending a message."""
    with faults.alone():
        rows = RowStore(shares, discrete)
        for batch in slices.batches(shares.own):
            rows.add(batch, make(batch), epsilon)
    return rows.finish()


def _mended(
    moves: sp.csr_array, exit: Vector, loops: Vector, allowed: Any
) -> tuple[Vector, Vector]:
    """Scale the rows that miss 1 by the rounding of a coarser type. ``moves`` is changed."""
    totals = np.where(np.abs(exit + loops - 1) <= allowed, exit + loops, 1.0)
    moves.data /= np.repeat(totals, np.diff(moves.indptr))
    return slices.row_totals(moves.indptr, moves.data), loops / totals


class _Growing:
    """A CSR matrix whose arrays grow in place, so that it is never held twice."""

    def __init__(self, rows: int, columns: int) -> None:
        index = np.int32 if columns <= validation.MAX_ENTRIES else np.int64
        self._shape, self._indptr = (rows, columns), np.zeros(rows + 1, index)
        self._indices, self._data = np.empty(0, index), np.empty(0)

    def put(self, rows: slice, piece: sp.csr_array) -> None:
        before = self._data.size
        if before + piece.nnz > validation.MAX_ENTRIES:
            raise ModelError(
                f"A rank can store {validation.MAX_ENTRIES:,} transitions. Use more ranks."
            )
        memory.require(12 * piece.nnz, "Storing further rows", "Use more machines.")
        self._indptr[rows.start + 1 : rows.stop + 1] = before + piece.indptr[1:]
        for array, values in ((self._indices, piece.indices), (self._data, piece.data)):
            array.resize(before + piece.nnz, refcheck=False)
            array[before:] = values

    def matrix(self) -> sp.csr_array:
        return sp.csr_array((self._data, self._indices, self._indptr), shape=self._shape)
