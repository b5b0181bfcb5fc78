"""A register machine that lists the successors of packed states.

A state is a row of int64 words. Row ``v`` of ``fields`` says where variable ``v`` lies in it:
word, shift, mask, least value and greatest value. The registers are doubles: first the
variables, then constants and work space. An instruction is ``(op, to, a, b, whole)``, where ``a``
and ``b`` are registers, and ``whole`` says that the result is an integer.

One machine, compiled once, runs every model, so that no model waits for a compiler.
"""

import numpy as np

from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.numerics.arrays import Indices, Vector

# Go to instruction ``to`` if a < b, and so on.
JUMP_LESS, JUMP_AT_MOST, JUMP_EQUAL, JUMP_UNEQUAL = range(4)
# Skip ``a`` instructions, where 0 <= a < to.
SKIP = 4
# Start a successor, of rate ``a`` and with the amount ``b``; go to ``to`` if the rate is 0.
BEGIN = 5
# Give the value ``a`` to the variable ``to`` of the latest successor.
ASSIGN = 6
# Put the number of successors so far in register ``to``.
MARK = 7
# Replace the successors from mark ``a`` on by each pair of one before mark ``b`` and one after.
JOIN = 8
# Put the result in register ``to``.
ADD, MOVE, MULTIPLY, DIVIDE, QUOTIENT, REMAINDER, POWER, LEAST, GREATEST = range(9, 18)
NEGATE, ABS, FLOOR, SQRT, EXP, LOG, SIN, COS = range(18, 26)

WORD, SHIFT, MASK, LOW, HIGH = range(5)
# How a run ends, unless it is at the instruction of a fault.
FINISHED, FULL = -1, -2

_EXACT = 2.0**53


@subroutine
def _calculate(op: int, a: float, b: float) -> float:
    if op == MOVE:
        return a
    if op == MULTIPLY:
        return a * b
    if op == DIVIDE:
        return a / b
    if op == QUOTIENT:
        return a // b
    if op == REMAINDER:
        return a % b if abs(a) < _EXACT else np.nan
    if op == POWER:
        return a**b
    if op == LEAST:
        return min(a, b)
    if op == GREATEST:
        return max(a, b)
    if op == NEGATE:
        return -a
    if op == ABS:
        return abs(a)
    if op == FLOOR:
        return np.floor(a)
    if op == SQRT:
        return np.sqrt(a)
    if op == EXP:
        return np.exp(a)
    if op == LOG:
        return np.log(a)
    return np.sin(a) if op == SIN else np.cos(a)


@subroutine
def _join(
    state: Indices, a: int, b: int, count: int, targets: Indices, rates: Vector, amounts: Vector
) -> bool:
    """Carry out ``JOIN``, with work space after ``count``. Says if the rates stay in range.

    The two of a pair change different variables, so their bits' differences from ``state`` add.
    """
    end = count
    for p in range(a, b):
        for q in range(b, count):
            for w in range(state.size):
                targets[end, w] = targets[p, w] ^ targets[q, w] ^ state[w]
            rates[end], amounts[end] = rates[p] * rates[q], amounts[p] + amounts[q]
            if not 0.0 < rates[end] < np.inf:
                return False
            end += 1
    for p in range(end - count):
        for w in range(state.size):
            targets[a + p, w] = targets[count + p, w]
        rates[a + p], amounts[a + p] = rates[count + p], amounts[count + p]
    return True


@subroutine
def expand(
    code: Indices,
    registers: Vector,
    fields: Indices,
    states: Indices,
    ends: Indices,
    targets: Indices,
    rates: Vector,
    amounts: Vector,
) -> tuple[int, int]:
    """Run ``code`` on each state, and list its successors in ``targets``, ``rates``, ``amounts``.

    ``ends[i]`` gets the length of the list after state ``i``. Returns the number of states that
    are listed, and what ended the run: ``FINISHED``, ``FULL`` if the next state's successors do
    not fit, or the instruction at which one of its values is undefined or out of range.
    """
    count = 0
    for i in range(states.shape[0]):
        for v in range(fields.shape[0]):
            bits = states[i, np.uint32(fields[v, WORD])] >> fields[v, SHIFT]
            registers[v] = (bits & fields[v, MASK]) + fields[v, LOW]
        following = 0
        while following < code.shape[0]:
            at = np.uint32(following)
            following += 1
            op, to = code[at, 0], code[at, 1]
            a, b = registers[code[at, 2]], registers[code[at, 3]]
            if op == JUMP_LESS:
                following = to if a < b else following
            elif op == JUMP_AT_MOST:
                following = to if a <= b else following
            elif op == JUMP_EQUAL:
                following = to if a == b else following
            elif op == JUMP_UNEQUAL:
                following = to if a != b else following
            elif op == BEGIN:
                if a == 0.0:
                    following = to
                    continue
                if not (0.0 < a < np.inf and abs(b) < np.inf):
                    return i, following - 1
                if count == rates.size:
                    return i, FULL
                for w in range(states.shape[1]):
                    targets[count, w] = states[i, w]
                rates[count], amounts[count] = a, b
                count += 1
            elif op == ASSIGN:
                if not (fields[to, LOW] <= a <= fields[to, HIGH] and np.int64(a) == a):
                    return i, following - 1
                word, shift = np.uint32(fields[to, WORD]), fields[to, SHIFT]
                others = targets[count - 1, word] & ~(fields[to, MASK] << shift)
                targets[count - 1, word] = others | (np.int64(a) - fields[to, LOW]) << shift
            elif op == SKIP:
                if not (0 <= a < to and int(a) == a):
                    return i, following - 1
                following += int(a)
            elif op == MARK:
                registers[to] = count
            elif op == JOIN:
                pairs = int(b - a) * (count - int(b))
                if count + pairs > rates.size:
                    return i, FULL
                if not _join(states[i], int(a), int(b), count, targets, rates, amounts):
                    return i, following - 1
                count = int(a) + pairs
            else:
                result = a + b if op == ADD else _calculate(op, a, b)
                if not abs(result) < _EXACT and (
                    code[at, 4]
                    or np.isnan(result)
                    or (np.isinf(result) and np.isfinite(a) and np.isfinite(b))
                ):
                    return i, following - 1
                registers[to] = result
        ends[i] = count
    return states.shape[0], FINISHED


expand_batch = kernel(expand)
