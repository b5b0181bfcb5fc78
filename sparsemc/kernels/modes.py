"""Products of a CSR matrix ``M`` with the middle axis of an array of shape (left, columns, right).

That is ``(I ⊗ M ⊗ I) x``, the step from which every Kronecker product is made. One pair of a
left and a right index is a *fiber*. All fibers get the same arithmetic, so the inner loops run over
fibers and vectorise. Arrays are flat, and offsets are unsigned to spare the index checks.

References
----------
Buchholz, Ciardo, Donatelli and Kemper (2000), Complexity of memory-efficient Kronecker operations
with applications to the solution of Markov models, INFORMS J. Comput. 12(3).
"""

from typing import Any

import numpy as np

from sparsemc.kernels.compensated import two_product, two_sum
from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.kernels.runtime.simd import RUN, SQUARE, sum_runs, transpose_square
from sparsemc.kernels.runtime.thread_pool import NONE, take
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Entries of the result in one task: enough to hide the cost of drawing it.
ENTRIES_PER_TASK = 2**14
#: The ways between an array and a tile.
_FETCH, _STORE, _ADD = 0, 1, 2

#: The arrays ``indptr``, ``indices`` and ``data``.
Csr = tuple[Indices, Indices, Vector]
#: Where a table starts in a flat array, and the step from one of its rows to the next.
Steps = tuple[int, int]


@subroutine
def _span(start: Any, count: Any) -> tuple[Any, Any]:
    return np.uint64(start), np.uint64(count)


@subroutine
def _strip(task: int, rows: int, right: int, pieces: int, band: int) -> tuple[int, int, int, int]:
    """A task's first fiber, its fibers, and its range of rows counted through all left indices."""
    group, piece = divmod(task, pieces)
    first = piece * right // pieces
    return (
        first,
        (piece + 1) * right // pieces - first,
        group * band,
        min(group * band + band, rows),
    )


@kernel
def stream(
    board: Indices,
    matrix: Csr,
    x: Vector,
    out: Vector,
    columns: int,
    right: int,
    pieces: int,
    band: int,
    add: bool,
) -> None:
    """``out = M x`` or ``out += M x``, for ``M`` of any size.

    A task has ``band`` rows, and one of ``pieces`` strips of their neighbouring fibers.
    """
    indptr, indices, data = matrix
    rows = indptr.size - 1
    task = take(board, NONE)
    while task != NONE:
        first, fibers, top, bottom = _strip(task, out.size // right, right, pieces, band)
        i, start = top % rows, top // rows * columns * right + first
        for row in range(top, bottom):
            p, end, at = indptr[i], indptr[i + 1], row * right + first
            if fibers >= RUN:
                for k in range(0, 0 if add and p == end else fibers, RUN):
                    back = min(k, fibers - RUN)  # The last run overlaps the one before.
                    source, target = start + back, at + back
                    sum_runs(indices, data, p, end, x, source, right, out, target, k - back, add)
            else:
                for k in range(fibers):
                    total, (fiber, step) = 0.0, _span(start + k, right)
                    for q in range(p, end):
                        total += data[q] * x[fiber + indices[q] * step]
                    out[at + k] = out[at + k] + total if add else total
            i += 1
            if i == rows:
                i, start = 0, start + columns * right
        task = take(board, task)


@kernel
def stream_twofold(
    board: Indices,
    matrix: Csr,
    high: Vector,
    low: Vector,
    out: Vector,
    carry: Vector,
    columns: int,
    right: int,
    pieces: int,
    band: int,
) -> None:
    """``out + carry += M (high + low)``, in which only the sums in ``carry`` round."""
    indptr, indices, data = matrix
    task = take(board, NONE)
    while task != NONE:
        first, count, top, bottom = _strip(task, out.size // right, right, pieces, band)
        for row in range(top, bottom):
            left, i = divmod(row, indptr.size - 1)
            at, fibers = _span(row * right + first, count)
            for p in range(indptr[i], indptr[i + 1]):
                a = np.uint64((left * columns + np.int64(indices[p])) * right + first)
                _add_twofold(data[p], high, low, a, out, carry, at, fibers)
        task = take(board, task)


@subroutine
def _add_twofold(
    entry: float,
    high: Vector,
    low: Vector,
    a: Any,
    out: Vector,
    carry: Vector,
    at: Any,
    fibers: Any,
) -> None:
    for k in range(fibers):
        term, term_error = two_product(entry, high[a + k])
        out[at + k], error = two_sum(out[at + k], term)
        carry[at + k] += error + (term_error + entry * low[a + k])


@subroutine
def _copy(
    source: Vector, a: Steps, target: Vector, b: Steps, rows: int, count: int, add: bool
) -> None:
    """Copy or add a table of ``rows`` by ``count`` entries."""
    for j in range(rows):
        here, there = _span(a[0] + j * a[1], b[0] + j * b[1])
        if add:
            for k in range(np.uint64(count)):
                target[there + k] += source[here + k]
        else:
            for k in range(np.uint64(count)):
                target[there + k] = source[here + k]


@subroutine
def _transpose(
    source: Vector, a: Steps, target: Vector, b: Steps, rows: int, count: int, add: bool
) -> None:
    """Copy or add the transpose of a table of ``rows`` by ``count`` entries."""
    whole = count - count % SQUARE
    for i in range(0, rows, SQUARE):
        here, there = a[0] + i * a[1], b[0] + i
        done = whole if i + SQUARE <= rows else 0
        for j in range(0, done, SQUARE):
            transpose_square(source, here + j, a[1], target, there + j * b[1], b[1], add)
        for k in range(min(SQUARE, rows - i)):
            for j in range(done, count):
                u, v = _span(here + k * a[1] + j, there + j * b[1] + k)
                target[v] = target[v] + source[u] if add else source[u]


@subroutine
def _exchange(
    array: Vector, tile: Vector, at: Steps, rows: int, right: int, span: Steps, way: int
) -> None:
    """Move the fibers ``span`` (the first, how many) one ``way`` between an array and a tile."""
    (first, fibers), add = span, way == _ADD
    source, target = (array, tile) if way == _FETCH else (tile, array)
    if right == 1:
        a, b = ((first * rows, rows), at) if way == _FETCH else (at, (first * rows, rows))
        height, count = (fibers, rows) if way == _FETCH else (rows, fibers)
        _transpose(source, a, target, b, height, count, add)
        return
    done, (left, r) = 0, divmod(first, right)
    while done < fibers:
        a, b = (left * rows * right + r, right), (at[0] + done, at[1])
        a, b = (a, b) if way == _FETCH else (b, a)
        _copy(source, a, target, b, rows, min(right - r, fibers - done), add)
        done, left, r = done + right - r, left + 1, 0


@kernel
def tiles(
    board: Indices,
    matrix: Csr,
    x: Vector,
    weights: Vector,
    out: Vector,
    columns: int,
    right: int,
    width: int,
    add: bool,
) -> None:
    """``out = M x`` or ``out += M x`` for a small ``M``; ``out`` may be ``x``.

    Each task copies ``width`` fibers side by side into a tile that stays in the cache, wherever
    they lie in memory. With ``weights`` (one per left index, repeating), ``M`` has twice the
    columns, and ``out = M [weights * x; out]``.
    """
    indptr, indices, data = matrix
    rows, inputs = indptr.size - 1, 2 if weights.size else 1
    pitch = width + SQUARE  # Not a power of two, at which the rows would share their cache sets.
    result = inputs * columns * pitch
    room = np.zeros(result + rows * pitch + SQUARE)
    tile, scales = room[-np.int64(room.ctypes.data // 8) % SQUARE :], np.empty(width)
    task = take(board, NONE)
    while task != NONE:
        first = task * width
        fibers = min(width, out.size // rows - first)
        for part in range(inputs):
            at = (part * columns * pitch, pitch)
            _exchange(out if part else x, tile, at, columns, right, (first, fibers), _FETCH)
        if weights.size:
            for k in range(fibers):
                scales[k] = weights[(first + k) // right % weights.size]
            for j in range(columns):
                row, count = _span(j * pitch, fibers)
                for fiber in range(count):
                    tile[row + fiber] *= scales[fiber]
        for k in range(0, fibers, RUN):
            for i in range(rows):
                p, end, target = indptr[i], indptr[i + 1], result + i * pitch + k
                sum_runs(indices, data, p, end, tile, k, pitch, tile, target, 0, False)
        _exchange(out, tile, (result, pitch), rows, right, (first, fibers), _ADD if add else _STORE)
        task = take(board, task)


@subroutine
def _task_entries(task: int, n: int) -> tuple[Any, Any]:
    return _span(task * ENTRIES_PER_TASK, min((task + 1) * ENTRIES_PER_TASK, n))


@kernel
def finish(board: Indices, scale: float, diagonal: Vector, x: Vector, out: Vector) -> None:
    """``out = scale * out + diagonal * x``."""
    task = take(board, NONE)
    while task != NONE:
        first, last = _task_entries(task, out.size)
        for i in range(first, last):
            out[i] = scale * out[i] + diagonal[i] * x[i]
        task = take(board, task)


@kernel
def finish_residual(
    board: Indices,
    b: Vector,
    x: Vector,
    flow: Vector,
    exit: Vector,
    share: float,
    floor: float,
    out: Vector,
    slack: Vector,
) -> None:
    """``out = b + flow - exit * x``, where the last three have a row of high and of low parts.

    ``slack`` comes holding the flow of ``abs(x)``. It leaves as a bound on the error: one
    rounding of ``out``, ``share`` of the terms' absolute values, and ``floor`` for underflow.
    """
    task = take(board, NONE)
    while task != NONE:
        first, last = _task_entries(task, out.size)
        for i in range(first, last):
            loss, loss_error = two_product(exit[0, i], x[0, i])
            loss_error += exit[0, i] * x[1, i] + exit[1, i] * x[0, i]
            net, net_error = two_sum(flow[0, i], -loss)
            total, error = two_sum(b[i], net)
            out[i] = total + ((error + net_error) + (flow[1, i] - loss_error))
            slack[i] = UNIT_ROUNDOFF * abs(out[i]) + share * (abs(b[i]) + abs(loss) + slack[i])
            slack[i] += floor * (1.0 + abs(x[0, i]))
        task = take(board, task)
