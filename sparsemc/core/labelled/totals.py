"""Find a table's row and column of totals by arithmetic, whatever they are called."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.numerics.arrays import Vector

#: A printed total may miss the sum of the printed cells by this share of the largest total.
_PRINTED = 0.02
#: Any total may miss by this share of itself, which covers single precision.
_COMPUTED = 1e-6


def row_of(matrix: Any, i: int) -> Vector:
    """Row ``i`` of a dense or sparse matrix."""
    row = matrix[[i]]
    return (row.toarray() if sp.issparse(row) else row).ravel().astype(np.float64)


def _row_and_rest(matrix: Any, i: int) -> tuple[Vector, Vector]:
    """Row ``i``, and the sum of the other rows."""
    row = row_of(matrix, i)
    return row, np.ones(matrix.shape[0]) @ matrix - row


def _agree(totals: Vector, sums: Vector, matrix: Any) -> bool:
    """Whether two vectors differ by no more than rounding to the matrix's last decimal explains."""
    misses = np.abs(totals - sums) - _COMPUTED * np.abs(totals)
    largest = max(np.abs(totals).max(), float(matrix.max()))
    if not misses.max() <= _PRINTED * largest:
        return False
    cells = (matrix.data if sp.issparse(matrix) else matrix).astype(np.float64)
    units = (10.0**-digits for digits in range(7))
    unit = next((u for u in units if np.allclose(cells / u, np.rint(cells / u), 1e-9, 0)), 0.0)
    exact = unit == 1 and np.abs(totals - 100).min() > 1  # Counts, and not whole percentages.
    exact = (
        exact or cells.min(initial=0) < 0
    )  # In a generator, a slow state would pass for rounding.
    slack = 0.0 if exact else unit * max(matrix.shape) / 2
    return bool(misses.max() <= slack + 1e-14 * largest)


def _all_near(values: Vector, wanted: float, share: float = _PRINTED) -> bool:
    return bool(np.abs(values - wanted).max() <= share * wanted)


def are_margins(matrix: Any, i: int, j: int) -> bool:
    """Whether row ``i`` and column ``j`` both hold totals.

    In a table of shares by row, the column is all 1 or all 100, and the row holds the shares of
    the whole. A 2 by 2 table is never taken for totals, as two equal rows of halves are a chain.
    """
    if min(matrix.shape) < 2 or max(matrix.shape) < 3:
        return False
    (row, row_sums), (column, column_sums) = _row_and_rest(matrix, i), _row_and_rest(matrix.T, j)
    if not np.abs(row).max() > _COMPUTED * float(matrix.max()):
        return False
    # The grand total may be left empty. Among rates, a whole diagonal of zeros is no sign of that.
    if row[j] == 0 and matrix.diagonal().max() > 0:
        row_sums[j] = column_sums[i] = 0.0
    if not _agree(column, column_sums, matrix):
        return False
    shares = (_all_near(column, 1) or _all_near(column, 100)) and is_mean_row(matrix, i)
    return shares or _agree(row, row_sums, matrix)


def is_total_row(matrix: Any, i: int) -> bool:
    """Whether row ``i`` is the sum of two or more other rows."""
    return matrix.shape[0] > 2 and _agree(*_row_and_rest(matrix, i), matrix)


def is_total_column(matrix: Any, j: int) -> bool:
    """Whether column ``j`` has each row's sum, or the count behind a row of probabilities."""
    column, sums = _row_and_rest(matrix.T, j)
    if matrix.shape[1] < 3 or _all_near(column + sums, 1, _COMPUTED):  # A probability of 1/2.
        return False
    return (_all_near(sums, 1) and column.min() >= 1) or _agree(column, sums, matrix)


def is_largest_row(matrix: Any, i: int) -> bool:
    """Whether row ``i`` has the largest entry of every column, as even inexact totals do."""
    largest = sp.csr_array(matrix * 1.0).max(axis=0).toarray().ravel()
    return matrix.shape[0] > 2 and bool((row_of(matrix, i) >= largest).all())


def is_mean_row(matrix: Any, i: int) -> bool:
    """Whether each entry of row ``i`` lies among those of the other rows, as their mean does."""
    if matrix.shape[0] < 3:
        return False
    row, others = row_of(matrix, i), sp.csr_array(matrix[np.arange(matrix.shape[0]) != i] * 1.0)
    low, high = others.min(axis=0).toarray().ravel(), others.max(axis=0).toarray().ravel()
    slack = _COMPUTED * np.abs(row)
    return bool(((low <= row + slack) & (row - slack <= high)).all())
