"""Many products in one call, on a matrix laid out for them.

Rows are sorted by length within short windows and cut into slices of ``SIMD_WIDTH`` rows, whose
entries are interleaved. So the inner loop has independent sums and a length that seldom changes.
Each entry is one of ``words``.

References
----------
Kreutzer, Hager, Wellein, Fehske and Bishop (2014), A unified sparse matrix data format for
efficient general sparse matrix-vector multiplication, SIAM J. Sci. Comput. 36(5).
"""

from typing import Any

import numpy as np

from sparsemc.kernels.arrays import signed, u64
from sparsemc.kernels.linear.packed_entries import factors, store
from sparsemc.kernels.runtime.jit import kernel, reordering_kernel, subroutine
from sparsemc.kernels.runtime.primitives import fetch_add
from sparsemc.kernels.runtime.simd import WIDTH, step_slice
from sparsemc.kernels.runtime.thread_pool import NONE, take, task_rows
from sparsemc.numerics.arrays import Indices, Mask, Vector

SIMD_WIDTH = 4
#: Rows are sorted within windows of this size, which leaves neighbours in the cache together.
_WINDOW = 2048
#: Longer rows are not told apart in sorting.
_LONGEST_SORTED = 255
_ALL_BUT_SIGN = 2**63 - 1


@subroutine
def _length(indptr: Indices, i: int) -> int:
    return int(np.int64(indptr[i + 1] - indptr[i]))


@subroutine
def _rank(indptr: Indices, i: int) -> int:
    return _LONGEST_SORTED - min(_length(indptr, i), _LONGEST_SORTED)


@kernel
def arrange(indptr: Indices, order: Indices, position: Indices, starts: Indices) -> None:
    """Sort each window's rows, longest first, and find where each slice starts.

    ``order`` gets the old number of each new row, and ``position`` the reverse.
    """
    n = order.size
    ahead = np.zeros(_LONGEST_SORTED + 2, np.int64)
    for first in range(0, n, _WINDOW):
        last = min(first + _WINDOW, n)
        ahead[:] = 0
        for i in range(first, last):
            ahead[_rank(indptr, i) + 1] += 1
        for key in range(_LONGEST_SORTED):
            ahead[key + 1] += ahead[key]
        for i in range(first, last):
            key = _rank(indptr, i)
            position[i] = first + ahead[key]
            order[position[i]] = i
            ahead[key] += 1
    for s in range(starts.size - 1):
        longest = 0
        for k in range(s * SIMD_WIDTH, min(s * SIMD_WIDTH + SIMD_WIDTH, n)):
            longest = max(longest, _length(indptr, order[k]))
        starts[s + 1] = starts[s] + SIMD_WIDTH * longest


@kernel
def pack(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    position: Indices,
    starts: Indices,
    words: Indices,
    bits: int,
    table: Vector,
    full: Mask,
) -> None:
    """Fill ``words`` and ``table``, which are 0 on entry, or set ``full[0]`` and give up."""
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, position.size)
        fits = not full[0]
        for i in range(first, last if fits else first):
            at = starts[position[i] // SIMD_WIDTH] + position[i] % SIMD_WIDTH
            for p in range(indptr[i], indptr[i + 1]):
                fits &= store(words, u64(at), bits, table, position[indices[p]], data[p])
                at += SIMD_WIDTH
        if not fits:
            full[0] = True
        task = take(board, task)


@subroutine
def _greatest(values: Vector) -> float:
    """The greatest absolute value. Doubles sort as their bits do, and integers vectorise."""
    patterns = values.view(np.int64)
    greatest = 0
    for i in range(patterns.size):
        greatest = max(greatest, patterns[i] & _ALL_BUT_SIGN)
    return np.int64(greatest).view(np.float64)  # type: ignore[return-value]


@reordering_kernel
def iterate(
    board: Indices,
    starts: Indices,
    words: Indices,
    bits: int,
    table: Vector,
    in_pieces: bool,
    diagonal: Vector,
    scale: float,
    momentum: float,
    forward: bool,
    negligible: float,
    ring: Any,
    first_step: int,
    readers: Any,
    stretches: Indices,
    records: Any,
    drawn: Indices,
) -> None:
    """Run ``v[k + 1] = scale * R v[k] + diagonal * v[k] - momentum * v[k - 1]``, a phase a step.

    ``v[k]`` is ``ring[k % len(ring)]``. ``records[phase, task]`` gets the task's share of the
    product with each reader, which is 0 outside its stretch, and with momentum of the norm:
    the sum (``forward``) or the greatest of the absolute values.

    A matrix ``in_pieces`` is laid out as ``diagonals`` describes.

    Threads take a phase's rows from opposite ends, so each meets the same rows in every step and
    finds them in its cache. ``drawn`` is 0 on entry, and counts by end and phase, then the threads.
    """
    tasks, n = records.shape[1], diagonal.size
    rows = -(-n // (WIDTH * tasks)) * WIDTH
    sums = np.empty(rows)
    shift = u64(bits)
    side = fetch_add(drawn, drawn.size - 1, 1) % 2
    task = take(board, NONE)
    while task != NONE:
        phase = task // tasks
        part = fetch_add(drawn, side * len(records) + phase, 1)
        part = tasks - 1 - part if side else part
        k, first = first_step + phase, min(part * rows, n)
        last = min(first + rows, n)
        x, new = ring[k % len(ring)], ring[(k + 1) % len(ring)]
        older, out = ring[(k + len(ring) - 1) % len(ring)] if momentum else x, new[first:last]
        if in_pieces:
            for s in range(u64(first // WIDTH), u64(last // WIDTH)):
                begin, end, row = starts[s + s], starts[s + s + u64(1)], signed(s) * WIDTH
                step_slice(words, table, begin, end, row,
                           scale, x, diagonal, momentum, older, negligible, new)  # fmt: skip
        else:
            for i in range(u64(0), u64(last - first), u64(SIMD_WIDTH)):
                own_slice = (u64(first) + i) // u64(SIMD_WIDTH)
                at, stop_at = u64(starts[own_slice]), u64(starts[own_slice + u64(1)])
                a = b = c = d = 0.0
                while at < stop_at:
                    rate, entry = factors(words, at, shift, table, x)
                    a += rate * entry
                    rate, entry = factors(words, at + u64(1), shift, table, x)
                    b += rate * entry
                    rate, entry = factors(words, at + u64(2), shift, table, x)
                    c += rate * entry
                    rate, entry = factors(words, at + u64(3), shift, table, x)
                    d += rate * entry
                    at += u64(SIMD_WIDTH)
                sums[i], sums[i + u64(1)] = a, b
                sums[i + u64(2)], sums[i + u64(3)] = c, d
            own, stay, before = x[first:last], diagonal[first:last], older[first:last]
            for i in range(out.size):
                sums[i] = scale * sums[i] + stay[i] * own[i] - momentum * before[i]
            for i in range(out.size):  # Apart, since ``out`` may be ``before``.
                out[i] = 0.0 if abs(sums[i]) < negligible else sums[i]
        if momentum:
            norm = 0.0
            for i in range(out.size):
                norm += abs(out[i])
            if not forward and np.isfinite(norm):
                norm = _greatest(out)
            records[phase, part, len(readers)] = norm
        for j in range(len(readers)):
            begin, stop = max(first, stretches[j, 0]), min(last, stretches[j, 1])
            reader, read = readers[j, begin:stop], new[begin:stop]
            total = 0.0
            for i in range(read.size):
                total += reader[i] * read[i]
            records[phase, part, j] = total
        task = take(board, task)


@reordering_kernel
def mix(board: Indices, width: int, weights: Any, ring: Any, sums: Any) -> None:
    """``sums += weights @ ring``, ``width`` columns a task. BLAS's threads would fight ours."""
    task = take(board, NONE)
    while task != NONE:
        first, last = task * width, min(task * width + width, sums.shape[1])
        for row in range(len(sums)):
            out, w = sums[row, first:last], weights[row]
            for k in range(0, len(ring) - 1, 2):
                u, v, x, y = w[k], w[k + 1], ring[k, first:last], ring[k + 1, first:last]
                if u or v:
                    for i in range(out.size):
                        out[i] += u * x[i] + v * y[i]
        task = take(board, task)
