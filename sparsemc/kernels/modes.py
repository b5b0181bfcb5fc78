"""Products of a CSR matrix ``M`` with the middle axis of an array of shape (left, columns, right).

That is ``(I ⊗ M ⊗ I) x``, the step from which every Kronecker product is made. One pair of a
left and a right index is a *lane*. All lanes get the same arithmetic, so the inner loops run over
lanes and vectorise. Arrays are flat, and offsets are unsigned to spare the index checks.

References
----------
Buchholz, Ciardo, Donatelli and Kemper (2000), Complexity of memory-efficient Kronecker operations
with applications to the solution of Markov models, INFORMS J. Comput. 12(3).
"""

from typing import Any

import numpy as np

from sparsemc.kernels.arrays import UNIT, Indices, Vector
from sparsemc.kernels.compensated import two_product, two_sum
from sparsemc.kernels.jit import kernel, subroutine
from sparsemc.kernels.team import NONE, take

#: Entries of the result in one task: enough to hide the cost of drawing it.
ENTRIES_PER_TASK = 2**14
#: Below this many neighbouring lanes, a tile is filled lane by lane instead of row by row.
_SHORT_RUN = 8

#: The arrays ``indptr``, ``indices`` and ``data``.
Csr = tuple[Indices, Indices, Vector]


@subroutine
def _span(start: Any, count: Any) -> tuple[Any, Any]:
    return np.uint64(start), np.uint64(count)


@subroutine
def _row(
    matrix: Csr, i: int, x: Vector, start: int, step: int, out: Vector, at: Any, lanes: Any
) -> None:
    """``out[at + k] += sum_j M_ij x[start + j * step + k]``, four terms to a store."""
    indptr, indices, data = matrix
    p, end = int(indptr[i]), int(indptr[i + 1])
    while p + 4 <= end:
        a, b = _span(start + np.int64(indices[p]) * step, start + np.int64(indices[p + 1]) * step)
        c, d = _span(
            start + np.int64(indices[p + 2]) * step, start + np.int64(indices[p + 3]) * step
        )
        ma, mb, mc, md = data[p], data[p + 1], data[p + 2], data[p + 3]
        for k in range(lanes):
            out[at + k] += (ma * x[a + k] + mb * x[b + k]) + (mc * x[c + k] + md * x[d + k])
        p += 4
    while p < end:
        a, ma = np.uint64(start + np.int64(indices[p]) * step), data[p]
        for k in range(lanes):
            out[at + k] += ma * x[a + k]
        p += 1


@subroutine
def _strip(unit: int, rows: int, columns: int, right: int, width: int) -> tuple[int, int, int, int]:
    """Row, offset in ``x``, offset in ``out`` and lanes of a row of a strip of ``width`` lanes."""
    strip, i = divmod(unit, rows)
    left, piece = divmod(strip, -(-right // width))
    first = piece * width
    start = left * columns * right + first
    return i, start, (left * rows + i) * right + first, min(width, right - first)


@kernel
def stream(
    board: Indices,
    matrix: Csr,
    x: Vector,
    out: Vector,
    columns: int,
    right: int,
    width: int,
    add: bool,
) -> None:
    """``out = M x`` or ``out += M x``, for ``M`` of any size, in strips of ``width`` lanes."""
    indptr, indices, data = matrix
    rows = indptr.size - 1
    units, per_task = out.size // right * -(-right // width), ENTRIES_PER_TASK // width
    task = take(board, NONE)
    while task != NONE:
        first, last = task * per_task, min((task + 1) * per_task, units)
        if right == 1:
            i, start = first % rows, np.uint64(first // rows * columns)
            for unit in range(first, last):
                total = out[unit] if add else 0.0
                for p in range(indptr[i], indptr[i + 1]):
                    total += data[p] * x[start + indices[p]]
                out[unit] = total
                i += 1
                if i == rows:
                    i, start = 0, start + np.uint64(columns)
        else:
            for unit in range(first, last):
                i, source, target, count = _strip(unit, rows, columns, right, width)
                at, lanes = _span(target, count)
                if not add:
                    for k in range(lanes):
                        out[at + k] = 0.0
                _row(matrix, i, x, source, right, out, at, lanes)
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
    width: int,
) -> None:
    """``out + carry += M (high + low)``, in which only the sums in ``carry`` round."""
    indptr, indices, data = matrix
    rows = indptr.size - 1
    units, per_task = out.size // right * -(-right // width), ENTRIES_PER_TASK // width
    task = take(board, NONE)
    while task != NONE:
        for unit in range(task * per_task, min((task + 1) * per_task, units)):
            i, source, target, count = _strip(unit, rows, columns, right, width)
            at, lanes = _span(target, count)
            for p in range(indptr[i], indptr[i + 1]):
                a, entry = np.uint64(source + np.int64(indices[p]) * right), data[p]
                for k in range(lanes):
                    term, term_error = two_product(entry, high[a + k])
                    out[at + k], error = two_sum(out[at + k], term)
                    carry[at + k] += error + (term_error + entry * low[a + k])
        task = take(board, task)


@subroutine
def _copy(
    source: Vector,
    source_steps: tuple[int, int],
    target: Vector,
    target_steps: tuple[int, int],
    rows: int,
    count: int,
    weight: float,
    add: bool,
) -> None:
    """Put ``weight`` times ``rows`` runs of ``count`` entries; steps are (start, row stride)."""
    if count < _SHORT_RUN:
        a_step, b_step = _span(source_steps[1], target_steps[1])
        for lane in range(count):
            a, b = _span(source_steps[0] + lane, target_steps[0] + lane)
            for _ in range(rows):
                target[b] = target[b] + weight * source[a] if add else weight * source[a]
                a, b = a + a_step, b + b_step
        return
    for j in range(rows):
        a, b = _span(source_steps[0] + j * source_steps[1], target_steps[0] + j * target_steps[1])
        if add:
            for k in range(np.uint64(count)):
                target[b + k] += weight * source[a + k]
        else:
            for k in range(np.uint64(count)):
                target[b + k] = weight * source[a + k]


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

    Each task copies ``width`` lanes side by side into a tile that stays in the cache, wherever
    they lie in memory. With ``weights`` (one per left index, repeating), ``M`` has twice the
    columns, and ``out = M [weights * x; out]``.
    """
    rows = matrix[0].size - 1
    pitch = width + 8  # Not a power of two, at which the rows would share their cache sets.
    tile = np.empty((2 if weights.size else 1) * columns * pitch)
    result = np.empty(rows * pitch)
    task = take(board, NONE)
    while task != NONE:
        first = task * width
        lanes = min(width, out.size // rows - first)
        done, (left, r) = 0, divmod(first, right)
        while done < lanes:
            count, source = min(right - r, lanes - done), (left * columns * right + r, right)
            weight = weights[left % weights.size] if weights.size else 1.0
            _copy(x, source, tile, (done, pitch), columns, count, weight, False)
            if weights.size:
                _copy(out, source, tile, (columns * pitch + done, pitch), rows, count, 1.0, False)
            done, left, r = done + count, left + 1, 0
        result[:] = 0.0
        for i in range(rows):
            _row(matrix, i, tile, 0, pitch, result, np.uint64(i * pitch), np.uint64(lanes))
        done, (left, r) = 0, divmod(first, right)
        while done < lanes:
            count, target = min(right - r, lanes - done), (left * rows * right + r, right)
            _copy(result, (done, pitch), out, target, rows, count, 1.0, add)
            done, left, r = done + count, left + 1, 0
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
            slack[i] = UNIT * abs(out[i]) + share * (abs(b[i]) + abs(loss) + slack[i])
            slack[i] += floor * (1.0 + abs(x[0, i]))
        task = take(board, task)
