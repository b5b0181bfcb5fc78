"""One pass over the classes of a nearly acyclic chain, in plain doubles."""

from sparsemc.kernels.arrays import UNIT, Indices, Vector
from sparsemc.kernels.jit import kernel, subroutine

#: Results and products stay inside these, so that underflow and overflow cannot matter.
_LEAST, _GREATEST = 1e-280, 1e280


@subroutine
def _rounding(m: int, terms: int) -> float:
    return UNIT * (4 * terms + m * m * (m + 7))


@subroutine
def _solve_block(block: Vector, m: int) -> bool:
    """Eliminate without subtraction. Column ``m`` is the leak; ``m + 1`` becomes the solution."""
    fine = True
    for k in range(m):
        pivot, least, last = block[k, m], 1.0, k
        for j in range(k + 1, m):
            if block[k, j] > 0.0:
                pivot += block[k, j]
                last = j
        for j in range(k + 1, m + 2):
            if block[k, j] > 0.0:
                block[k, j] /= pivot
                least = min(least, block[k, j])
        fine &= least > _LEAST
        for i in range(k + 1, m):
            rate = block[i, k]
            if rate > 0.0:
                fine &= rate * least > _LEAST
                for j in range(k + 1, last + 1):
                    block[i, j] += rate * block[k, j]
                block[i, m] += rate * block[k, m]
                block[i, m + 1] += rate * block[k, m + 1]
    for k in range(m - 1, -1, -1):
        for j in range(k + 1, m):
            block[k, m + 1] += block[k, j] * block[j, m + 1]
        fine &= _LEAST < block[k, m + 1] < _GREATEST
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
    first = 0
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
        if not _solve_block(block, m):
            return False
        for k in range(m):
            x[order[first + k]] = block[k, m + 1]
            error[order[first + k]] = inherited + _rounding(m, terms)
        first += m
    for i in order:
        error[i] = 1.01 * (error[i] + allowance) * x[i]
    return True
