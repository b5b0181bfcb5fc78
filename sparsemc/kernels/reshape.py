"""Copy a CSR matrix into another: without its diagonal, transposed, or cut to some states."""

import numpy as np

from sparsemc.kernels.arrays import signed, unsigned
from sparsemc.kernels.compensated import two_sum
from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.kernels.runtime.primitives import prefetch
from sparsemc.kernels.runtime.thread_pool import NONE, take, task_rows
from sparsemc.numerics.arrays import Indices, Vector

# What ``survey`` can find wrong with a task's rows.
UNSORTED, BAD_VALUE, BAD_INDEX = 1, 2, 4
#: Rows that are read out of order are fetched this many ahead.
_AHEAD = 8


@subroutine
def look_ahead(indptr: Indices, indices: Indices, data: Vector, rows: Indices, k: int) -> None:
    """Start to fetch what a loop over ``rows`` will need a little after step ``k``."""
    if k + 2 * _AHEAD < rows.size:
        prefetch(indptr, rows[unsigned(k + 2 * _AHEAD)])
        p = indptr[rows[unsigned(k + _AHEAD)]]
        prefetch(indices, p)
        prefetch(data, p)
        prefetch(data, p + 8)
        prefetch(indices, p + 12)  # A row of a dozen entries reaches into these lines.
        prefetch(data, p + 16)


@kernel
def survey(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    counts: Indices,
    exit: Vector,
    diagonal: Vector,
    faults: Indices,
) -> None:
    """Count and sum each row's positive off-diagonal entries, and note what is wrong.

    The sums are compensated, so each is within two roundings of the exact one.
    """
    n = exit.size
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, n)
        fault = 0
        for i in range(first, last):
            total = carry = own = 0.0
            count, previous = 0, -1
            for p in range(indptr[i], indptr[i + 1]):
                j, value = signed(indices[p]), data[p]
                fault |= UNSORTED * (j <= previous) | BAD_INDEX * (j >= n)
                previous = j
                own += value if j == i else 0.0
                value = 0.0 if j == i else value
                fault |= BAD_VALUE * (value < 0.0)
                count += value > 0.0
                total, error = two_sum(total, value)
                carry += error
            counts[i], exit[i], diagonal[i] = count, total + carry, own
            fault |= BAD_VALUE * (not (np.isfinite(total) and np.isfinite(own)))
        faults[task] = fault
        task = take(board, task)


@kernel
def copy_off_diagonal(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    new_indptr: Indices,
    new_indices: Indices,
    new_data: Vector,
) -> None:
    """Copy the entries that ``survey`` counted."""
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, indptr.size - 1)
        for i in range(first, last):
            q, end = signed(new_indptr[i]), new_indptr[i + 1]
            for p in range(indptr[i], indptr[i + 1]):
                if q < end:  # Written first and kept after, which spares a branch on the data.
                    new_indices[q], new_data[q] = indices[p], data[p]
                    q += (indices[p] != i) & (data[p] > 0.0)
        task = take(board, task)


@kernel
def transpose(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    cursors: Indices,
    new_indptr: Indices,
    new_indices: Indices,
    new_data: Vector,
) -> None:
    """Transpose by counting, in three phases; only the pattern if ``new_data`` is empty.

    Each task has a run of the rows, and a row of ``cursors`` that is zero on entry.
    """
    parts, n = cursors.shape
    task = take(board, NONE)
    while task != NONE:
        phase, part = divmod(task, parts)
        first, last, own = n * part // parts, n * (part + 1) // parts, cursors[part]
        if phase == 0:
            for p in range(indptr[first], indptr[last]):
                own[indices[p]] += 1
        elif phase == 2:
            for i in range(unsigned(first), unsigned(last)):
                for p in range(indptr[i], indptr[i + 1]):
                    q = own[indices[p]]
                    own[indices[p]], new_indices[q] = q + 1, i
                    if new_data.size:
                        new_data[q] = data[p]
        elif part == 0:
            total = new_indptr[0] = 0
            for j in range(n):
                own[j], total = total, total + own[j]
                for other in range(1, parts):
                    cursors[other, j], total = total, total + cursors[other, j]
                new_indptr[j + 1] = total
        task = take(board, task)


@kernel
def count_kept(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    states: Indices,
    position: Indices,
    counts: Indices,
    lower: Indices,
    leak: Vector,
    leak_low: Vector,
) -> None:
    """Count the entries of the rows ``states`` that stay among them; add the rest to the leak.

    ``lower`` counts those left of the diagonal. The leak is held as ``leak + leak_low``.
    ``position`` is the place of each old state in ``states``, or -1.
    """
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, states.size)
        for k in range(first, last):
            look_ahead(indptr, indices, indices, states, k)
            i = states[k]
            count, left, total, carry = 0, 0, leak[k], leak_low[k]
            for p in range(indptr[i], indptr[i + 1]):
                j = position[indices[p]]
                if j >= 0:
                    count, left = count + 1, left + (j < k)
                else:
                    total, error = two_sum(total, data[p])
                    carry += error
            counts[k], lower[k] = count, left
            if count < indptr[i + 1] - indptr[i]:  # Untouched pages cost no memory.
                leak[k], leak_low[k] = two_sum(total, carry)
        task = take(board, task)


@kernel
def copy_kept(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    states: Indices,
    position: Indices,
    new_indptr: Indices,
    new_indices: Indices,
    new_data: Vector,
) -> None:
    """Copy the entries that ``count_kept`` counted, with their columns renumbered."""
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, states.size)
        for k in range(first, last):
            look_ahead(indptr, indices, data, states, k)
            i, q = states[k], new_indptr[k]
            for p in range(indptr[i], indptr[i + 1]):
                j = position[indices[p]]
                if j >= 0:
                    new_indices[q], new_data[q] = j, data[p]
                    q += unsigned(1)
        task = take(board, task)
