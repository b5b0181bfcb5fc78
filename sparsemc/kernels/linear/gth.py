"""Gaussian elimination without subtraction, on numbers of extended range.

States are numbered class by class, and transitions between classes lead to lower numbers.
``starts`` gives the first state of each class. Only transitions inside a class are eliminated.
"""

from typing import NamedTuple

from sparsemc.kernels.arrays import signed, unsigned
from sparsemc.kernels.compensated import two_sum
from sparsemc.kernels.extended import add, normal, to_double
from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.numerics.arrays import Indices, Vector

Matrix = tuple[Indices, Indices, Vector]


class Factors(NamedTuple):
    """Both factors in one CSR structure, whose entries are ``values * BASE**powers``.

    Row ``i`` first holds, for each earlier state ``k``, the rate from ``i`` to ``k`` at the time
    when ``k`` is eliminated. From ``middle[i]`` on it holds the probabilities with which ``i``
    moves to later states once all earlier ones are gone. ``ends[i]`` holds the pivot of ``i``, and
    the probability that it then leaves its class.
    """

    rows: Indices
    middle: Indices
    columns: Indices
    values: Vector
    powers: Indices
    ends: Vector
    end_powers: Indices


@subroutine
def _push(heap: Indices, size: int, item: int) -> None:
    while size and heap[(size - 1) // 2] > item:
        heap[size] = heap[(size - 1) // 2]
        size = (size - 1) // 2
    heap[size] = item


@subroutine
def _pop(heap: Indices, size: int) -> int:
    """Take the least item out, leaving ``size`` items."""
    least, item, hole = heap[0], heap[size], 0
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        if child + 1 < size and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= item:
            break
        heap[hole] = heap[child]
        hole = child
    heap[hole] = item
    return least


@kernel
def eliminate(
    matrix: Matrix,
    leak: Vector,
    first_of: Indices,
    factors: Factors,
    row: Vector,
    work: Indices,
    i: int,
    budget: int,
) -> tuple[int, int]:
    """Factor the rows from ``i`` on, until ``budget`` steps or the storage are spent.

    Returns the next row and the steps taken. ``first_of`` is the first state of each state's
    class. ``row`` is zero between calls; it and the three rows of ``work`` are work space.
    """
    indptr, indices, data = matrix
    rows, middle, columns, values, powers, ends, end_powers = factors
    row_powers, earlier, later = work[0], work[1], work[2]
    steps = 0
    while i < leak.size and steps < budget:
        used, n_earlier, n_later, away = rows[i], 0, 0, leak[i]
        if used + row.size > columns.size:
            break
        offset = signed(first_of[i])
        for p in range(indptr[i], indptr[i + 1]):
            j = signed(indices[p])
            if j < offset:
                away += data[p]
                continue
            row[j - offset], row_powers[j - offset] = normal(data[p], 0)
            if j < i:
                _push(earlier, n_earlier, j)
                n_earlier += 1
            else:
                later[n_later] = j
                n_later += 1
        away, away_power = normal(away, 0)
        while n_earlier:
            n_earlier -= 1
            k = _pop(earlier, n_earlier)
            rate, power = normal(row[k - offset], row_powers[k - offset])
            row[k - offset] = 0.0
            columns[used], values[used], powers[used] = k, rate, power
            used += 1
            away, away_power = add(away, away_power, rate * ends[k, 1], power + end_powers[k, 1])
            steps += rows[k + 1] - middle[k] + 4
            for p in range(middle[k], rows[k + 1]):
                j = signed(columns[p])
                if j == i:  # A return to i is a self-loop, and dropping it is the GTH idea.
                    continue
                at = unsigned(j - offset)
                if row[at] == 0.0:
                    if j < i:
                        _push(earlier, n_earlier, j)
                        n_earlier += 1
                    else:
                        later[n_later] = j
                        n_later += 1
                row[at], row_powers[at] = add(
                    row[at], row_powers[at], rate * values[p], power + powers[p]
                )
        # The pivot is a compensated sum, as its error goes into every row that it is used in.
        away, away_power = normal(away, away_power)
        top = away_power if away else -(2**30)
        for q in range(n_later):
            at = unsigned(later[q] - offset)
            row[at], row_powers[at] = normal(row[at], row_powers[at])
            top = max(top, row_powers[at])
        pivot, carry = to_double(away, away_power - top), 0.0
        for q in range(n_later):
            at = unsigned(later[q] - offset)
            pivot, error = two_sum(pivot, to_double(row[at], row_powers[at] - top))
            carry += error
        pivot, top = normal(pivot + carry, top)
        middle[i] = used
        for q in range(n_later):
            at = unsigned(later[q] - offset)
            columns[used] = later[q]
            values[used], powers[used] = normal(row[at] / pivot, row_powers[at] - top)
            row[at] = 0.0
            used += 1
        if pivot:
            ends[i, 0], end_powers[i, 0] = pivot, top
            ends[i, 1], end_powers[i, 1] = normal(away / pivot, away_power - top)
        steps += indptr[i + 1] - indptr[i] + 4
        i += 1
        rows[i] = used
    return i, steps


@kernel
def solve_backward(
    matrix: Matrix,
    starts: Indices,
    factors: Factors,
    own: Vector,
    x: Vector,
    x_powers: Indices,
    relative: Vector,
) -> None:
    """Overwrite ``b >= 0`` in ``x`` with the solution of ``-Q x = b``, and bound its error.

    ``x_powers`` scales ``b``, and gets the powers of the solution. ``own`` is the relative error
    that each class adds to that of the classes it leads to.
    """
    indptr, indices, data = matrix
    rows, middle, columns, values, powers, ends, end_powers = factors
    for c in range(starts.size - 1):
        first, last, inherited = signed(starts[c]), signed(starts[c + 1]), 0.0
        for i in range(first, last):
            total, power = normal(x[i], x_powers[i])
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                if j < first:
                    rate, rate_power = normal(data[p], 0)
                    total, power = add(total, power, rate * x[j], rate_power + x_powers[j])
                    inherited = max(inherited, relative[j])
            for p in range(rows[i], middle[i]):
                j = columns[p]
                total, power = add(total, power, values[p] * x[j], powers[p] + x_powers[j])
            x[i], x_powers[i] = normal(total / ends[i, 0], power - end_powers[i, 0])
        for i in range(last - 1, first - 1, -1):
            total, power = x[i], x_powers[i]
            for p in range(middle[i], rows[i + 1]):
                j = columns[p]
                total, power = add(total, power, values[p] * x[j], powers[p] + x_powers[j])
            x[i], x_powers[i] = normal(total, power)
            relative[i] = inherited + own[c]
    for i in range(x.size):
        x[i] = to_double(x[i], x_powers[i])


@kernel
def solve_forward(
    matrix: Matrix,
    starts: Indices,
    factors: Factors,
    own: Vector,
    x: Vector,
    x_powers: Indices,
    relative: Vector,
) -> None:
    """Overwrite ``b >= 0`` in ``x`` with the solution of ``-x Q = b``, and bound its error.

    A closed class, whose last pivot is 0, gets its stationary law instead.
    """
    indptr, indices, data = matrix
    rows, middle, columns, values, powers, ends, end_powers = factors
    for i in range(x.size):
        x[i], x_powers[i] = normal(x[i], x_powers[i])
    for c in range(starts.size - 2, -1, -1):
        first, last, inherited = signed(starts[c]), signed(starts[c + 1]), 0.0
        for i in range(first, last):
            inherited = max(inherited, relative[i])
            amount, power = normal(x[i], x_powers[i])
            for p in range(middle[i], rows[i + 1]):
                j = columns[p]
                x[j], x_powers[j] = add(x[j], x_powers[j], amount * values[p], power + powers[p])
        mass, mass_power = 0.0, 0
        for i in range(last - 1, first - 1, -1):
            amount, power = 1.0, 0
            if ends[i, 0]:
                amount, power = normal(x[i] / ends[i, 0], x_powers[i] - end_powers[i, 0])
            x[i], x_powers[i], relative[i] = amount, power, inherited + own[c]
            mass, mass_power = add(mass, mass_power, amount, power)
            for p in range(rows[i], middle[i]):
                j = columns[p]
                x[j], x_powers[j] = add(x[j], x_powers[j], amount * values[p], power + powers[p])
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                if j < first:
                    rate, rate_power = normal(data[p], 0)
                    x[j], x_powers[j] = add(x[j], x_powers[j], amount * rate, power + rate_power)
                    relative[j] = max(relative[j], relative[i]) + 2.0**-52
        if ends[last - 1, 0]:
            mass, mass_power = 1.0, 0
        for i in range(first, last):
            x[i] = to_double(x[i] / mass, x_powers[i] - mass_power)


@kernel
def count_roundings(
    indptr: Indices,
    indices: Indices,
    leak: Vector,
    starts: Indices,
    factors: Factors,
    per_leak: float,
    out: Vector,
) -> None:
    """The first-order error of each class, in roundings, as the solver ``gth`` derives it."""
    rows, middle = factors.rows, factors.middle
    for c in range(starts.size - 1):
        count = 0.0
        for i in range(starts[c], starts[c + 1]):
            count += 10 * (middle[i] - rows[i]) + (rows[i + 1] - middle[i]) + 9
            count += per_leak * (leak[i] > 0.0)
            for p in range(indptr[i], indptr[i + 1]):
                count += 3 * (indices[p] < starts[c])
        out[c] = count
