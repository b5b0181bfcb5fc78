"""Random walks on a chain: alias tables, and a generator of random numbers for each path.

Each path owns the state of a xoshiro256++ generator, so its course does not depend on which
thread walks it, nor on where its walk is paused.

References
----------
Vose (1991), A linear algorithm for generating random numbers with a given distribution.
Blackman and Vigna (2021), Scrambled linear pseudorandom number generators.
"""

import math
from typing import Any

import numpy as np

from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.kernels.runtime.thread_pool import NONE, take, task_rows
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Paths that one task walks in step. Their cache misses overlap, where one path's cannot.
SIMD_WIDTH = 16
#: Cuts are kept to this many levels too, in a byte. That settles nearly every draw, and leaves
#: the exact cuts out of the cache.
_LEVELS = 255.0


@subroutine
def _rotate(word: np.uint64, bits: int) -> np.uint64:
    return (word << np.uint64(bits)) | (word >> np.uint64(64 - bits))


@subroutine
def _uniform(words: Indices, path: int) -> float:
    """The next number of a path's generator: a multiple of ``UNIT_ROUNDOFF`` in [0, 1)."""
    a, b, c, d = words[path, 0], words[path, 1], words[path, 2], words[path, 3]
    drawn = _rotate(a + d, 23) + a
    c ^= a
    d ^= b
    words[path, 0] = a ^ d
    words[path, 1] = b ^ c
    words[path, 2] = c ^ (b << np.uint64(17))
    words[path, 3] = _rotate(d, 45)
    return np.int64(drawn >> np.uint64(11)) * UNIT_ROUNDOFF


@subroutine
def _pair_slots(first: Any, last: Any, cuts: Vector, targets: Indices) -> None:
    """Top up each slot whose cut is below 1 from one whose cut is above, in a single sweep."""
    donor = first
    for scanned in range(first, last):
        slot = scanned
        while cuts[slot] < 1.0:
            while donor < last and cuts[donor] < 1.0:
                donor += 1
            if donor == last:  # What is missing is rounding, and the slot is its own alias.
                return
            targets[slot, 1] = targets[donor, 0]
            cuts[donor] -= 1.0 - cuts[slot]
            if donor > scanned:  # If the donor is now short, the scan will come to it.
                break
            slot = donor


@kernel
def build_aliases(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    loops: Vector,
    totals: Vector,
    slots: Indices,
    cuts: Vector,
    levels: Indices,
    targets: Indices,
) -> None:
    """Fill the alias table of each row, whose last slot is its self-loop if it has one.

    A draw picks one of ``slots[i]:slots[i + 1]`` evenly, and then ``targets[slot, 0]`` with
    probability ``cuts[slot]`` and ``targets[slot, 1]`` otherwise.
    """
    task = take(board, NONE)
    while task != NONE:
        start, stop = task_rows(task, loops.size)
        for i in range(start, stop):
            first, last = np.int64(slots[i]), np.int64(slots[i + 1])
            for slot in range(first, last):
                p = np.int64(indptr[i]) + slot - first
                moves = p < indptr[i + 1]
                cuts[slot] = (data[p] if moves else loops[i]) / totals[i] * (last - first)
                targets[slot, 0] = targets[slot, 1] = indices[p] if moves else i
            _pair_slots(first, last, cuts, targets)
            for slot in range(first, last):
                levels[slot] = min(max(cuts[slot], 0.0), 1.0) * _LEVELS
        task = take(board, task)


@kernel
def walk(
    board: Indices,
    slots: Indices,
    cuts: Vector,
    levels: Indices,
    targets: Indices,
    totals: Vector,
    horizon: float,
    words: Indices,
    current: Indices,
    clocks: Vector,
    counts: Indices,
    states: Indices,
    times: Vector,
) -> None:
    """Walk each path on from ``current``, until its row of ``states`` is full or time is up.

    ``counts`` gets the jumps made. An empty ``times`` means discrete time, where every row is
    filled. A state without slots has a total rate of 0, and is never left.
    """
    timed = times.size > 0
    task = take(board, NONE)
    while task != NONE:
        first, last = task * SIMD_WIDTH, min(task * SIMD_WIDTH + SIMD_WIDTH, current.size)
        for step in range(states.shape[1]):
            moved = False
            for path in range(first, last):
                i = current[path]
                if timed:
                    if counts[path] < step:
                        continue
                    clocks[path] -= math.log(1.0 - _uniform(words, path)) / totals[i]
                    if not clocks[path] <= horizon:
                        continue
                    times[path, step] = clocks[path]
                place = _uniform(words, path) * (slots[i + 1] - slots[i])
                slot, share = np.uint32(slots[i] + np.uint32(place)), place - np.uint32(place)
                own, alias, level = targets[slot, 0], targets[slot, 1], np.uint8(share * _LEVELS)
                j = own if level < levels[slot] else alias
                if level == levels[slot] and share < cuts[slot]:
                    j = own
                current[path] = states[path, step] = j
                counts[path] = step + 1
                moved = True
            if not moved:
                break
        task = take(board, task)


@kernel
def append_rows(rows: Indices, counts: Indices, places: Indices, out: Indices) -> None:
    """Copy the first ``counts[k]`` entries of each row ``k`` to ``out``, from ``places[k]`` on."""
    for k in range(counts.size):
        for step in range(counts[k]):
            out[np.uint64(places[k] + step)] = rows[k, step]
