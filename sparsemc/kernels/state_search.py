"""Number packed states with a hash table, and search a model's states breadth first."""

import numpy as np

from sparsemc.kernels.compensated import two_sum
from sparsemc.kernels.rule_machine import FINISHED, expand
from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.numerics.arrays import Indices, Vector

EMPTY = -1

_BLOCK = 512
# An odd multiplier with well-mixed bits: 2**64 over the golden ratio, as a signed word.
_SCRAMBLE = -0x61C8864680B583EB


@subroutine
def _hash(keys: Indices, k: int) -> int:
    mixed = np.int64(0)
    for w in range(keys.shape[1]):
        mixed = (mixed ^ keys[k, w] ^ (keys[k, w] >> 31)) * _SCRAMBLE
        mixed = (mixed ^ (mixed >> 32)) * _SCRAMBLE
    return mixed >> 24  # type: ignore[return-value]


@subroutine
def _same(states: Indices, i: int, keys: Indices, k: int) -> bool:
    difference = 0
    for w in range(keys.shape[1]):
        difference |= states[i, w] ^ keys[k, w]
    return difference == 0


@subroutine
def number(slots: Indices, states: Indices, count: int, keys: Indices, numbers: Indices) -> int:
    """Find each key among the first ``count`` states, or append it. Returns the new count.

    ``slots`` holds state numbers or ``EMPTY``, and its length is a power of two.
    """
    last = slots.size - 1
    for k in range(keys.shape[0]):  # These reads do not wait for each other's cache misses.
        numbers[k] = slots[_hash(keys, k) & last]
    for k in range(keys.shape[0]):
        if numbers[k] != EMPTY and _same(states, numbers[k], keys, k):
            continue
        slot = _hash(keys, k) & last
        while slots[slot] != EMPTY and not _same(states, slots[slot], keys, k):
            slot = (slot + 1) & last
        if slots[slot] == EMPTY:
            for w in range(keys.shape[1]):
                states[count, w] = keys[k, w]
            slots[slot] = count
            count += 1
        numbers[k] = slots[slot]
    return count


@kernel
def number_batch(
    slots: Indices, states: Indices, count: int, keys: Indices, numbers: Indices
) -> int:
    """``number`` for many keys, in blocks whose slots stay in the cache between its two passes."""
    for first in range(0, keys.shape[0], _BLOCK):
        last = first + _BLOCK
        count = number(slots, states, count, keys[first:last], numbers[first:last])
    return count


@subroutine
def _sort(numbers: Indices, rates: Vector, first: int, last: int) -> None:
    """Shell's sort by number, which on a short row is plain insertion."""
    gap = 1
    while 27 * gap < last - first:
        gap = 3 * gap + 1
    while gap:
        for p in range(first + gap, last):
            j, rate, q = numbers[p], rates[p], p
            while q - gap >= first and numbers[q - gap] > j:
                numbers[q], rates[q] = numbers[q - gap], rates[q - gap]
                q -= gap
            numbers[q], rates[q] = j, rate
        gap //= 3


@kernel
def search(
    code: Indices,
    registers: Vector,
    fields: Indices,
    ends: Indices,
    targets: Indices,
    rates: Vector,
    amounts: Vector,
    numbers: Indices,
    slots: Indices,
    states: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    exit: Vector,
    loops: Vector,
    done: int,
    count: int,
    stop: int,
) -> tuple[int, int, int]:
    """Append the rows of the states from ``done`` on, a batch of ``ends.size`` at a time.

    It stops at the state ``stop``, or where a batch might not fit. Rows are sorted, with like
    targets merged and self-loops set apart. Returns ``done`` and ``count`` anew, and ``FINISHED``
    or else what keeps ``expand`` from listing the state ``done``.
    """
    while done < min(count, stop):
        size = np.int64(indptr[done])
        if count + rates.size > exit.size or size + rates.size > data.size:
            break
        batch = states[done : min(done + ends.size, count, stop)]
        listed, outcome = expand(code, registers, fields, batch, ends, targets, rates, amounts)
        if not listed:
            return done, count, outcome
        count = number(slots, states, count, targets[: ends[listed - 1]], numbers)
        first = 0
        for k in range(listed):
            _sort(numbers, rates, first, ends[k])
            total = carry = loop = 0.0
            row_start = size
            for p in range(first, ends[k]):
                if numbers[p] == done:
                    loop += rates[p]
                elif size > row_start and indices[size - 1] == numbers[p]:
                    data[size - 1] += rates[p]
                else:
                    indices[size], data[size] = numbers[p], rates[p]
                    size += 1
            for p in range(row_start, size):
                total, error = two_sum(total, data[p])
                carry += error
            exit[done], loops[done], indptr[done + 1] = total + carry, loop, size
            done, first = done + 1, ends[k]
    return done, count, FINISHED
