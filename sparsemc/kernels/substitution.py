"""One pass over the classes of a nearly acyclic chain, in plain doubles."""

import numpy as np

from sparsemc.kernels.arrays import UNIT, Indices, Vector, u64
from sparsemc.kernels.jit import kernel, subroutine

#: Results and products stay inside these, so that underflow and overflow cannot matter.
_LEAST, _GREATEST = 1e-280, 1e280


@subroutine
def _rounding(m: int, terms: int) -> float:
    return UNIT * (4 * terms + m * m * (m + 7))


@subroutine
def _solve_block(block: Vector, m: int, columns: Indices) -> bool:
    """Eliminate without subtraction. Column ``m`` is the leak; ``m + 1`` becomes the solution.

    ``columns`` is work space, for the list of a pivot row's entries.
    """
    fine, leak, solution = True, u64(m), u64(m + 1)
    for k in range(leak):
        pivot, least, count = 0.0, 1.0, u64(0)
        for j in range(k + u64(1), solution):
            pivot += block[k, j]
            columns[count] = j
            count += u64(block[k, j] > 0.0)
        columns[count] = solution
        count += u64(block[k, solution] > 0.0)
        for c in range(count):
            block[k, columns[c]] /= pivot
            least = min(least, block[k, columns[c]])
        fine &= (least > _LEAST) & (pivot > 0.0)
        for i in range(k + u64(1), leak):
            rate = block[i, k]
            if rate > 0.0:
                fine &= rate * least > _LEAST
                for c in range(count):
                    block[i, columns[c]] += rate * block[k, columns[c]]
    for k in range(m - 1, -1, -1):
        total = block[k, solution]
        for j in range(u64(k + 1), leak):
            total += block[k, j] * block[j, solution]
        block[k, solution] = total
        fine &= _LEAST < total < _GREATEST
    return fine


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
    block: Vector,
    x: Vector,
    error: Vector,
) -> bool:
    """Solve ``b + Q x = 0`` on the states ``order``, given ``x >= 0`` on the others.

    ``order`` lists whole classes, each after those that it leads to. An empty ``b`` stands for 0.
    ``error`` is zero on entry, and ``allowance`` is added to each relative error. ``place`` and
    ``block`` are work space. Returns false if a number leaves the safe range.
    """
    first, columns = 0, np.empty(block.shape[1], np.uint32)
    while first < order.size:
        own, m = label[order[first]], 1
        while first + m < order.size and label[order[first + m]] == own:
            m += 1
        if m == 1:  # The common case, without the block.
            i = order[first]
            total, leak, inherited, fine = b[i] if b.size else 0.0, 0.0, 0.0, True
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                fine &= (x[j] == 0.0) | (data[p] * x[j] > _LEAST)
                total, leak = total + data[p] * x[j], leak + data[p]
                inherited = max(inherited, error[j])
            x[i], error[i] = total / leak, inherited + _rounding(1, indptr[i + 1] - indptr[i] + 1)
            if not (fine and _LEAST < x[i] < _GREATEST):
                return False
            first += 1
            continue
        for k in range(m):
            place[order[first + k]] = k
        inherited, terms = 0.0, 0
        for k in range(m):
            i = order[first + k]
            total, leak = b[i] if b.size else 0.0, 0.0
            for j in range(m):
                block[k, j] = 0.0
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                if label[j] == own:
                    block[k, place[j]] = data[p]
                else:
                    if x[j] and not data[p] * x[j] > _LEAST:
                        return False
                    total, leak = total + data[p] * x[j], leak + data[p]
                    inherited = max(inherited, error[j])
            block[k, m], block[k, m + 1] = leak, total
            terms += indptr[i + 1] - indptr[i] + 1
        if not _solve_block(block, m, columns):
            return False
        for k in range(m):
            x[order[first + k]] = block[k, m + 1]
            error[order[first + k]] = inherited + _rounding(m, terms)
        first += m
    for i in order:
        error[i] = 1.01 * (error[i] + allowance) * x[i]
    return True
