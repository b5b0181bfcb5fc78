"""Gauss-Seidel sweeps over one triangle of a matrix, whose entries are ``words``.

A sweep is cut into tasks of neighbouring rows, numbered in its direction. Task ``t`` reads only
its own rows and those of the first ``after[t]`` tasks, and waits for no others. So threads give
the very result of one sweep in order, and gain wherever neighbouring tasks are independent.
"""

from sparsemc.kernels.arrays import signed, u64
from sparsemc.kernels.linear.packed_entries import factors, store
from sparsemc.kernels.reshape import look_ahead
from sparsemc.kernels.runtime.jit import fusing_kernel, kernel, subroutine
from sparsemc.kernels.runtime.primitives import fetch_add
from sparsemc.kernels.runtime.thread_pool import NONE, await_first, take
from sparsemc.numerics.arrays import Indices, Vector

#: Rows in a task. With more, few chains would have independent tasks.
ROWS = 1024


@kernel
def copy_triangles(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    states: Indices,
    position: Indices,
    pointers: Indices,
    words: Indices,
    bits: int,
    table: Vector,
    after: Indices,
) -> None:
    """Copy the entries that ``reshape.count_kept`` counted, each triangle to its ``pointers``.

    These and ``after`` have a row for the lower triangle and one for the upper. ``after`` is -1
    on entry, and some of it stays so if the table is too small.
    """
    tasks, fits = after.shape[1], True
    task = take(board, NONE)
    while task != NONE:
        first, last = task * ROWS, min(task * ROWS + ROWS, states.size)
        before, beyond = -1, tasks * ROWS
        for k in range(first, last if fits else first):
            look_ahead(indptr, indices, data, states, k)
            i, left, right = states[k], signed(pointers[0, k]), signed(pointers[1, k])
            for p in range(indptr[i], indptr[i + 1]):
                j = signed(position[indices[p]])
                if j >= 0:
                    is_left = signed(j < k)
                    at = u64(left if is_left else right)
                    fits &= store(words, at, bits, table, j, data[p])
                    left, right = left + is_left, right + 1 - is_left
                    before = max(before, j if j < first else -1)
                    beyond = min(beyond, j if j >= last else beyond)
        if fits:
            after[0, task] = before // ROWS + 1
            after[1, tasks - 1 - task] = tasks - beyond // ROWS
        task = take(board, task)


@subroutine
def _rows(task: int, n: int) -> tuple[int, int]:
    return u64(task * ROWS), u64(min(task * ROWS + ROWS, n))


@fusing_kernel
def ascend(
    board: Indices,
    indptr: Indices,
    words: Indices,
    bits: int,
    table: Vector,
    after: Indices,
    done: Indices,
    inverse: Vector,
    v: Vector,
    x: Vector,
) -> None:
    """Solve ``(D - L) x = D v``, for ``inverse = 1 / D``. The two vectors may be one."""
    known, shift, one = 0, u64(bits), u64(1)
    task = take(board, NONE)
    while task != NONE:
        known = await_first(done, known, after[task])
        first, last = _rows(task, x.size)
        p = u64(indptr[first])
        for i in range(first, last):
            total, end = 0.0, u64(indptr[i + one])
            while p < end:
                rate, entry = factors(words, p, shift, table, x)
                total, p = total + rate * entry, p + one
            x[i] = v[i] + total * inverse[i]
        fetch_add(done, task, 1)
        task = take(board, task)


@fusing_kernel
def descend(
    board: Indices,
    indptr: Indices,
    words: Indices,
    bits: int,
    table: Vector,
    after: Indices,
    done: Indices,
    inverse: Vector,
    amount: float,
    b: Vector,
    x: Vector,
    v: Vector,
    out: Vector,
) -> None:
    """Solve ``(D - U) x = amount * b``, for ``inverse = 1 / D``. An empty ``b`` stands for 1.

    Unless ``v`` is empty, ``x`` holds some ``y`` on entry, and ``D (v - y)`` is added to the
    right-hand side. Then ``out`` gets ``y + x``.
    """
    known, shift, one = 0, u64(bits), u64(1)
    task = take(board, NONE)
    while task != NONE:
        known = await_first(done, known, after[task])
        first, i = _rows(after.size - 1 - task, x.size)
        p = u64(indptr[i])
        while i > first:
            i -= one
            total, end = amount * b[i] if b.size else amount, u64(indptr[i])
            while p > end:
                p -= one
                rate, entry = factors(words, p, shift, table, x)
                total += rate * entry
            total *= inverse[i]
            if v.size:
                x[i], out[i] = (v[i] - x[i]) + total, v[i] + total
            else:
                x[i] = total
        fetch_add(done, task, 1)
        task = take(board, task)


@fusing_kernel
def multiply(
    board: Indices,
    indptr: Indices,
    words: Indices,
    bits: int,
    table: Vector,
    diagonal: Vector,
    weights: Vector,
    x: Vector,
    out: Vector,
) -> None:
    """``out = (T - diagonal) x`` for a triangle ``T``, or with ``weights`` ``out += weights T x``.

    Either vector may be empty.
    """
    shift, one = u64(bits), u64(1)
    task = take(board, NONE)
    while task != NONE:
        first, last = _rows(task, x.size)
        p = u64(indptr[first])
        for i in range(first, last):
            total, end = 0.0, u64(indptr[i + one])
            while p < end:
                rate, entry = factors(words, p, shift, table, x)
                total, p = total + rate * entry, p + one
            if weights.size:
                out[i] += weights[i] * total
            else:
                out[i] = total - diagonal[i] * x[i] if diagonal.size else total
        task = take(board, task)
