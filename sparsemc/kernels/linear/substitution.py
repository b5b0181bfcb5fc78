"""One pass over the classes of a nearly acyclic chain, in plain doubles."""

import numpy as np

from sparsemc.kernels.arrays import signed, u64
from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.kernels.runtime.primitives import lowest_bit
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: A row of a class fits the bits of one word.
LARGEST_CLASS = 64
#: Results and products stay inside these, so that underflow and overflow cannot matter.
_LEAST, _GREATEST = 1e-280, 1e280


@subroutine
def _rounding(m: int, terms: int) -> float:
    return UNIT_ROUNDOFF * (4 * terms + m * m * (m + 7))


@subroutine
def _solve_block(block: Vector, m: int, in_row: Indices, in_column: Indices) -> bool:
    """Eliminate without subtraction. Column ``m`` is the leak; ``m + 1`` becomes the solution.

    The bits of ``in_row`` and ``in_column`` mark the other entries, so zeros cost nothing.
    """
    fine, one, leak, solution = True, u64(1), u64(m), u64(m + 1)
    for k in range(leak):
        later = ~u64(1) << u64(k)
        in_row[k] &= later
        pivot, columns, rows = block[k, leak], in_row[k], in_column[k] & later
        while columns:
            pivot, columns = pivot + block[k, lowest_bit(columns)], columns & (columns - one)
        least, columns = 1.0, in_row[k]
        for j in range(leak, solution + one):
            if block[k, j] > 0.0:
                block[k, j] /= pivot
                least = min(least, block[k, j])
        while columns:
            j, columns = lowest_bit(columns), columns & (columns - one)
            block[k, j] /= pivot
            least, in_column[j] = min(least, block[k, j]), in_column[j] | rows
        fine &= (least > _LEAST) & (pivot > 0.0)
        while rows:
            i, rows = lowest_bit(rows), rows & (rows - one)
            rate, columns = block[i, k], in_row[k]
            fine &= rate * least > _LEAST
            in_row[i] |= columns
            block[i, leak] += rate * block[k, leak]
            block[i, solution] += rate * block[k, solution]
            while columns:
                j, columns = lowest_bit(columns), columns & (columns - one)
                block[i, j] += rate * block[k, j]
    for k in range(m - 1, -1, -1):
        total, columns = block[k, solution], in_row[k]
        while columns:
            j, columns = lowest_bit(columns), columns & (columns - one)
            total += block[k, j] * block[j, solution]
        block[k, solution] = total
        fine &= _LEAST < total < _GREATEST
    return fine


@subroutine
def _fill_block(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    states: Indices,
    label: Indices,
    place: Indices,
    b: Vector,
    x: Vector,
    block: Vector,
    in_row: Indices,
    in_column: Indices,
) -> None:
    """Write the rates within the class ``states``, its leaks and its right-hand side."""
    m = states.size
    for k in range(m):
        place[states[k]], in_row[k], in_column[k] = k, 0, 0
        for j in range(block.shape[1]):
            block[k, j] = 0.0
    for k in range(m):
        i = states[k]
        total, leak = b[i] if b.size else 0.0, 0.0
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            if label[j] == label[i]:
                block[k, place[j]] = data[p]
                in_row[k] |= u64(1) << u64(place[j])
                in_column[place[j]] |= u64(1) << u64(k)
            else:
                total, leak = total + data[p] * x[j], leak + data[p]
        block[k, m], block[k, m + 1] = leak, total


@kernel
def substitute(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    order: Indices,
    label: Indices,
    place: Indices,
    b: Vector,
    allowance: float,
    x: Vector,
    error: Vector,
) -> bool:
    """Solve ``b + Q x = 0`` on the states ``order``, given ``x >= 0`` on the others.

    ``order`` lists whole classes, each after those that it leads to. ``x`` and ``error`` are zero
    there on entry, and ``allowance`` is added to each relative error. ``place`` is work space.
    Returns false if a number leaves the safe range.

    An empty ``b`` stands for 0. A class is then exactly 0 if it leads only to zeros, or to
    nothing, and exactly 1 if it leads only to exact ones.
    """
    block, first = np.empty((LARGEST_CLASS, LARGEST_CLASS + 2)), u64(0)
    in_row, in_column = np.empty(LARGEST_CLASS, np.uint64), np.empty(LARGEST_CLASS, np.uint64)
    while first < order.size:
        own, last, earns = label[order[first]], first, b.size > 0
        while last < order.size and label[order[last]] == own:
            i, last = order[last], last + u64(1)
            for p in range(indptr[i], indptr[i + 1]):
                earns |= x[indices[p]] != 0.0
        if not earns:
            first = last
            continue
        # What the class reads from the others: the greatest error, and the least value.
        inherited, least, terms, fine = 0.0, _GREATEST, 0, True
        total = leak = 0.0
        for k in range(first, last):
            i = order[k]
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                fine &= (x[j] == 0.0) | (data[p] * x[j] > _LEAST)
                total, leak = total + data[p] * x[j], leak + data[p]
                inherited = max(inherited, error[j])
                least = min(least, _GREATEST if label[j] == own else x[j])
            terms += indptr[i + 1] - indptr[i] + 1
        m = signed(last - first)
        if not b.size and least == 1.0 and inherited == 0.0:
            for k in range(first, last):
                x[order[k]] = 1.0
        elif m == 1:  # The common case, without the block.
            i = order[first]
            x[i] = (total + b[i] if b.size else total) / leak
            error[i] = inherited + _rounding(1, terms)
            fine &= _LEAST < x[i] < _GREATEST
        else:
            states = order[first:last]
            _fill_block(indptr, indices, data, states, label, place, b, x, block, in_row, in_column)
            fine &= _solve_block(block, m, in_row, in_column)
            for k in range(m):
                x[states[k]], error[states[k]] = block[k, m + 1], inherited + _rounding(m, terms)
        if not fine:
            return False
        first = last
    for i in order:
        if x[i] and error[i]:
            error[i] = 1.01 * (error[i] + allowance) * x[i]
    return True
