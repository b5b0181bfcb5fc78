"""Check a user's matrix, once, and copy it into ``SparseRates``."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.rates import SparseRates
from sparsemc.core.rows import Rows, entry_rows
from sparsemc.errors import ModelError, warn
from sparsemc.kernels import reshape
from sparsemc.kernels.arrays import pieces
from sparsemc.kernels.runtime import thread_pool
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

Names = Sequence[Hashable] | None

#: Stored matrices use 32-bit indices, as SciPy's do up to this size.
MAX_ENTRIES = 2**31 - 1
_SMALLER = "Check the shape, or build the chain from rate operators."


@dataclass(frozen=True)
class Split:
    """A square matrix taken apart, with the precision of the dtype that it came in."""

    rates: SparseRates
    diagonal: Vector
    epsilon: float

    def tolerance(self, terms: Any) -> Any:
        """By what share a sum of ``terms`` entries may miss through rounding."""
        return sum_tolerance(terms, self.epsilon)


def sum_tolerance(terms: Any, epsilon: float) -> Any:
    """Two roundings a term and a few for what made the terms, but never half the digits."""
    return np.minimum((2.0 * terms + 32.0) * epsilon, max(epsilon**0.5 / 4, 4 * epsilon))


def epsilon_of(dtype: Any) -> float:
    """The precision of numbers that came as ``dtype`` and are now doubles."""
    return max(float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0, 2 * UNIT_ROUNDOFF)


def real_array(values: Any, what: str) -> Any:
    """``values`` as an array of a real dtype, which may share the caller's memory."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(
            f"{what} is no array of numbers ({error}). Give real numbers, in rows of equal length."
        ) from None
    _require_real(array.dtype, what)
    return array


def _require_real(dtype: Any, what: str) -> None:
    if dtype.kind not in "biuf":
        raise ModelError(f"{what} has entries of type {dtype}. Give real numbers.")


def as_csr(matrix: Any, what: str) -> tuple[sp.csr_array, float]:
    """Any real matrix as doubles in CSR form, and its precision. It may share the input."""
    if not sp.issparse(matrix):
        matrix = real_array(matrix, what)
    _require_real(matrix.dtype, what)
    if 0 in matrix.shape:
        raise ModelError(f"{what} is empty (shape {matrix.shape}). Give at least one state.")
    if matrix.ndim != 2:
        raise ModelError(f"{what} has shape {matrix.shape}. Give a matrix, with a row per state.")
    epsilon, subject = epsilon_of(matrix.dtype), f"{what}, of shape {matrix.shape},"
    if sp.issparse(matrix):  # A row takes room even if it is empty: two copies of its pointer.
        memory.require(16 * matrix.shape[0], subject, _SMALLER)
    else:
        memory.require(8 * matrix.size * (matrix.dtype != np.float64), subject, _SMALLER)
        return sp.csr_array(matrix.astype(np.float64, copy=False)), epsilon
    if matrix.format in ("csr", "csc"):
        _check_compressed(matrix, what)
    if matrix.dtype != np.float64:  # Before duplicates are added, as small integers overflow.
        entries = matrix.tocoo()
        matrix = sp.coo_array((entries.data.astype(np.float64), entries.coords), entries.shape)
    return sp.csr_array(matrix), epsilon


def _check_compressed(matrix: Any, what: str) -> None:
    """SciPy does not check index arrays, and bad ones would be read out of bounds."""
    indptr, indices = matrix.indptr, matrix.indices
    size = matrix.shape[matrix.format == "csr"]
    if indptr[0] != 0 or indptr[-1] > indices.size or (indptr[1:] < indptr[:-1]).any():
        raise ModelError(f"{what} has an indptr that does not rise from 0. Rebuild the matrix.")
    unsigned = indices[: indptr[-1]].view(indices.dtype.str.replace("i", "u"))
    if unsigned.max(initial=0) >= size:
        raise ModelError(
            f"{what} holds the index {indices[np.argmax(unsigned)]}, outside 0 to {size - 1}. "
            "Rebuild the matrix with the right shape."
        )


def split(matrix: Any, what: str, states: Names = None, *, exact: bool = False) -> Split:
    """Copy the off-diagonal entries, which must be finite and nonnegative, and the diagonal.

    Unless ``exact``, an entry that rounding put just below 0, such as ``1 - 0.9 - 0.1``, is 0.
    """
    matrix, epsilon = as_csr(matrix, what)
    n = matrix.shape[0]
    if matrix.shape[1] != n:
        raise ModelError(
            f"{what} has shape {matrix.shape}. Give a square matrix: a row and a column per state."
        )
    if max(n, matrix.nnz) > MAX_ENTRIES:
        raise ModelError(
            f"{what} has {n:,} states and {matrix.nnz:,} entries, and a stored chain can have "
            f"{MAX_ENTRIES:,} of each. Build it from rate operators instead."
        )
    memory.require(20 * n + 12 * matrix.nnz, f"A chain of {n:,} states", _SMALLER)
    tasks = thread_pool.row_tasks(n)
    indptr, exit, diagonal = np.empty(n + 1, np.uint32), np.empty(n), np.empty(n)
    counts = indptr[1:]
    faults = np.zeros(tasks, np.int64)
    given = Rows.of(matrix)
    thread_pool.run(reshape.survey, tasks, *given, counts, exit, diagonal, faults)
    if (faults & reshape.UNSORTED).any():
        matrix = sp.csr_array(given.tocsr(), copy=True)
        matrix.sum_duplicates()
        given = Rows.of(matrix)
        thread_pool.run(reshape.survey, tasks, *given, counts, exit, diagonal, faults)
    lowest = int(diagonal.argmin())
    if not exact and (faults.any() or 0 < -diagonal[lowest] <= epsilon**0.5 * exit[lowest]):
        matrix = _without_rounded_zeros(matrix, epsilon, what, states)
        given = Rows.of(matrix)
        thread_pool.run(reshape.survey, tasks, *given, counts, exit, diagonal, faults)
    if faults.any():
        raise ModelError(_bad_entry(matrix, exit, what, states))
    rows = Rows.sized(counts, indptr)
    thread_pool.run(reshape.copy_off_diagonal, tasks, *given, *rows)
    return Split(SparseRates(rows, exit), diagonal, epsilon)


def _without_rounded_zeros(
    matrix: sp.csr_array, epsilon: float, what: str, states: Names
) -> sp.csr_array:
    """A copy with 0 for each negative entry that is within the rounding of its row's sum.

    A complement ``s - x_1 - ... - x_k`` whose true value is 0 comes out within ``k + 1`` roundings
    of ``s``. Each is allowed twice. Among rates, so small an entry may also be a rare rate with
    the wrong sign, so the change is silent only in rows of probabilities.
    """
    lengths = np.diff(matrix.indptr)
    negative = np.flatnonzero(matrix.data < 0)
    rows = np.searchsorted(matrix.indptr, negative, side="right") - 1
    data = np.maximum(matrix.data, 0.0)
    with np.errstate(all="ignore"):
        sums = sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape).sum(axis=1)[rows]
        share = np.minimum(lengths[rows] * epsilon, sum_tolerance(lengths[rows], epsilon))
        rounded = np.isfinite(sums) & (-matrix.data[negative] <= share * sums)
    data[negative[~rounded]] = matrix.data[negative[~rounded]]
    doubtful = rounded & (np.abs(sums - 1) > epsilon**0.5) & (matrix.indices[negative] != rows)
    if doubtful.any():
        k = int(doubtful.argmax())
        warn(
            f"Row {row_name(int(rows[k]), states)} of {what} has {matrix.data[negative[k]]:g} in "
            f"column {matrix.indices[negative[k]]}, which was taken for a rounded 0. Write 0 to "
            "confirm that, or correct the sign."
        )
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def require_finite(matrix: sp.csr_array, what: str) -> None:
    """Refuse a matrix with an entry that is infinite or NaN."""
    if not (finite := np.isfinite(matrix.data)).all():
        at = int(finite.argmin())
        raise ModelError(
            f"{what} has {matrix.data[at]:g} in row {entry_rows(matrix)[at]}, column "
            f"{matrix.indices[at]}. Every entry must be finite; check how it was computed."
        )


def require_probabilities(loops: Vector, what: str, states: Names, instead: str) -> None:
    """Refuse a negative self-loop. ``instead`` is what to use for a generator."""
    if loops[i := int(np.argmin(loops))] < 0:
        raise ModelError(
            f"Row {row_name(i, states)} of {what} has {loops[i]:g} in column {i}. Probabilities "
            f"cannot be negative; if this is a generator, use {instead}."
        )


def row_name(i: int, states: Names) -> str:
    """How a message refers to row ``i``."""
    return f"{i}" if states is None or i >= len(states) else f"{i} (state {states[i]!r})"


def _bad_entry(matrix: sp.csr_array, exit: Vector, what: str, states: Names) -> str:
    entries = matrix.tocoo()
    bad = ~np.isfinite(entries.data) | ((entries.data < 0) & (entries.row != entries.col))
    if not bad.any():
        row = row_name(int(np.argmax(~np.isfinite(exit))), states)
        return f"Row {row} of {what} sums past the largest double. Use a shorter unit of time."
    at = int(np.argmax(bad))
    value = entries.data[at]
    fix = (
        "Entries off the diagonal cannot be negative; check the sign."
        if np.isfinite(value)
        else "Every entry must be finite; check how it was computed."
    )
    if np.isnan(value):
        fix += " If it stands for an empty cell, make it 0, as a DataFrame's fillna(0) does."
    row = row_name(int(entries.row[at]), states)
    return f"Row {row} of {what} has {value:g} in column {entries.col[at]}. {fix}"


def _misses(parts: Split, wanted: float, share: float) -> tuple[Indices, Vector]:
    """The rows whose sums miss ``wanted`` by over ``share`` of their size, and their misses."""
    exit, found = parts.rates.exit, []
    for piece in pieces(exit.size):
        size = np.abs(exit[piece] + parts.diagonal[piece] - wanted)
        found.append(piece.start + np.flatnonzero(size > share * (wanted or exit[piece])))
    rows = np.concatenate(found)
    return rows, exit[rows] + parts.diagonal[rows] - wanted


def check_row_sums(parts: Split, wanted: float, what: str, states: Names) -> None:
    """Require rows that sum to ``wanted`` (0 or 1) but for rounding."""
    rates, indptr = parts.rates, parts.rates.rows.indptr
    rows, miss = _misses(parts, wanted, parts.tolerance(0))
    allowed = parts.tolerance(indptr[rows + 1] - indptr[rows]) * (wanted or rates.exit[rows])
    if not (bad := rows[np.abs(miss) > allowed]).size:
        return
    inflow = rates.flow(np.ones(rates.n), forward=True)
    allowed = parts.tolerance(np.diff(rates.columns.indptr)) * (wanted or inflow)
    if (np.abs(inflow + parts.diagonal - wanted) <= allowed).all():
        fix = f"Its columns do, so pass the transpose, {what}.T: rows are source states."
    elif wanted:
        fix = "Correct the row, or divide each row by its sum if the entries are counts or rounded."
    elif (np.abs(rates.exit + parts.diagonal - 1) <= parts.tolerance(rates.n)).all():
        fix = "Every row sums to 1, so this may be a DTMC. For plain rates, use CTMC.from_rates."
    else:
        fix = "Correct its diagonal, or use CTMC.from_rates, which sets the diagonal itself."
    i = int(bad[0])
    total = float(rates.exit[i] + parts.diagonal[i])
    raise ModelError(
        f"Row {row_name(i, states)} of {what} sums to {total!r}, and must sum to {wanted:g}. {fix}"
    )


def stochastic(parts: Split, what: str, states: Names) -> Split:
    """Check a transition matrix, and settle what its rows miss by rounding.

    A self-loop takes up the miss where it is large enough, so that the probabilities of moving
    stay as given. Any other row is scaled. Afterwards each row sums to 1 within ``4 *
    UNIT_ROUNDOFF``.
    """
    rates, loops = parts.rates, parts.diagonal
    require_probabilities(loops, what, states, "CTMC")
    off, miss = _misses(parts, 1.0, 2 * UNIT_ROUNDOFF)
    if np.abs(miss).max(initial=0.0) > parts.tolerance(0):
        check_row_sums(parts, 1.0, what, states)
    taken_up = 2 * np.abs(miss) <= loops[off]
    loops[off[taken_up]] = 1.0 - rates.exit[off[taken_up]]
    scaled = off[~taken_up]
    if scaled.size:
        totals = np.ones(rates.n)
        totals[scaled] += miss[~taken_up]
        rates.rows.data[:] /= np.repeat(totals, np.diff(rates.rows.indptr))
        loops /= totals
        rates = SparseRates(rates.rows, rates.exit / totals, exit_rounding=4 * UNIT_ROUNDOFF)
    return Split(rates, loops, parts.epsilon)
