"""Products with a CSR matrix of off-diagonal rates. Index arrays are uint32."""

from sparsemc.kernels.compensated import two_product, two_sum
from sparsemc.kernels.runtime.jit import kernel
from sparsemc.kernels.runtime.thread_pool import NONE, take, task_rows
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF


@kernel
def combine(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    x: Vector,
    scale: float,
    diagonal: Vector,
    out: Vector,
) -> None:
    """``out = scale * (R x) + diagonal * x``; an empty ``diagonal`` stands for 0."""
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, out.size)
        for i in range(first, last):
            total = 0.0
            for p in range(indptr[i], indptr[i + 1]):
                total += data[p] * x[indices[p]]
            out[i] = scale * total + diagonal[i] * x[i] if diagonal.size else scale * total
        task = take(board, task)


@kernel
def combine_carefully(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    x: Vector,
    scale: float,
    diagonal: Vector,
    out: Vector,
) -> None:
    """``combine`` with compensated sums: a row of ``k`` terms errs by ``4 u + (k u)**2``."""
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, out.size)
        for i in range(first, last):
            total = carry = 0.0
            for p in range(indptr[i], indptr[i + 1]):
                total, error = two_sum(total, data[p] * x[indices[p]])
                carry += error
            out[i] = scale * (total + carry) + diagonal[i] * x[i]
        task = take(board, task)


@kernel
def residual(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    leak: Vector,
    b: Vector,
    high: Vector,
    low: Vector,
    out: Vector,
    slack: Vector,
) -> None:
    """``out = b + Q x`` for ``x = high + low``, and ``slack``, a bound on its rounding.

    A row is ``b_i - leak_i x_i + sum_j q_ij (x_j - x_i)``, in twice the working precision. What
    is not exact is ``carry``: a plain sum of rounding errors and low parts, each formed with at
    most four roundings, and each at most ``UNIT_ROUNDOFF * size`` in all.
    """
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, out.size)
        for i in range(first, last):
            term, carry = two_product(-leak[i], high[i])
            total, error = two_sum(b[i], term)
            carry += error - leak[i] * low[i]
            size = abs(b[i]) + abs(term)
            low_size = abs(leak[i] * low[i])
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                gap, gap_error = two_sum(high[j], -high[i])
                low_gap = low[j] - low[i]
                term, term_error = two_product(data[p], gap)
                total, error = two_sum(total, term)
                carry += (term_error + error) + data[p] * (gap_error + low_gap)
                size += abs(term)
                low_size += data[p] * abs(low_gap)
            terms = indptr[i + 1] - indptr[i] + 6.0
            out[i] = total + carry
            slack[i] = UNIT_ROUNDOFF * (
                abs(out[i]) + 2 * terms * (terms * UNIT_ROUNDOFF * size + low_size)
            )
            slack[i] += 2 * terms * SMALLEST
        task = take(board, task)


@kernel
def forward_residual(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    leak: Vector,
    b: Vector,
    high: Vector,
    low: Vector,
    terms: int,
    out: Vector,
    carry: Vector,
    slack: Vector,
) -> None:
    """``out = b + x Q`` for ``x = high + low``, and ``slack``, a bound on its rounding.

    Each flow ``x_i q_ij`` is formed in twice the working precision, and moved from ``i`` to
    ``j``. ``terms`` bounds the flows into and out of one state, and ``abs(low)`` is at most
    ``UNIT_ROUNDOFF * abs(high)``. ``carry`` is work space.
    """
    for i in range(out.size):
        term, term_error = two_product(leak[i], high[i])
        out[i], error = two_sum(b[i], -term)
        carry[i] = error - term_error - leak[i] * low[i]
        slack[i] = abs(b[i]) + abs(term)
    for i in range(out.size):
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            term, term_error = two_product(data[p], high[i])
            term_error += data[p] * low[i]
            out[j], error = two_sum(out[j], term)
            carry[j] += error + term_error
            slack[j] += abs(term)
            out[i], error = two_sum(out[i], -term)
            carry[i] += error - term_error
            slack[i] += abs(term)
    for i in range(out.size):
        out[i] += carry[i]
        slack[i] = UNIT_ROUNDOFF * abs(out[i]) + 2 * ((terms + 6) * UNIT_ROUNDOFF) ** 2 * slack[i]
        slack[i] += 2 * (terms + 6) * SMALLEST


@kernel
def weighted_row_sums(indptr: Indices, data: Vector, weights: Vector, out: Vector) -> None:
    """Add ``sum_p data[p] * weights[p]`` over each row to ``out``, rounding about once."""
    for i in range(out.size):
        total, carry = out[i], 0.0
        for p in range(indptr[i], indptr[i + 1]):
            term, term_error = two_product(data[p], weights[p])
            total, error = two_sum(total, term)
            carry += term_error + error
        out[i] = total + carry
