"""A layout for chains in which neighbouring states make the same moves.

Rows are cut into slices of ``WIDTH``. The entries of a slice that lie on one diagonal form a piece,
which the processor multiplies at once. A piece is two 32-bit words: the column at which its
diagonal meets the slice's first row, and the place of its rates in a table. Pieces share equal
runs of rates, and a row without an entry has the rate 0. So a product reads up to ``WIDTH``
elements beyond each end of its vector, and these must be finite.
"""

import numpy as np

from sparsemc.kernels.arrays import u64
from sparsemc.kernels.linear.packed_entries import SCATTER
from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.kernels.runtime.simd import WIDTH
from sparsemc.kernels.runtime.thread_pool import NONE, take
from sparsemc.numerics.arrays import Indices, Mask, Vector

#: A matrix with more entries than this in one slice is given up.
MOST_IN_SLICE = 4096
#: A piece is sought by so many bits of a hash of its column. A clash only makes another piece.
_COLUMN_BITS = 11
#: Runs of rates that were seen before are sought by so many bits of a hash, in so many tries.
_HASH_BITS, _MOST_TRIES = 16, 4


@subroutine
def _place(runs: Indices, at: int, table: Indices, seen: Indices, used: int) -> int:
    """Where ``table`` holds the run at ``runs[at]``, or else ``used``. Both have bits of rates."""
    key = u64(0)
    for lane in range(WIDTH):
        bits = runs[u64(at + lane)]
        key += (bits ^ bits >> u64(32)) * (u64(SCATTER) >> u64(3 * lane) | u64(1))
    home = np.int64(key * u64(SCATTER) >> u64(64 - _HASH_BITS))
    for slot in range(home, home + _MOST_TRIES):
        place, differs = np.int64(seen[u64(slot)]), u64(0)
        if not place:
            break
        for lane in range(WIDTH):
            differs |= runs[u64(at + lane)] ^ table[u64(place + lane)]
        if not differs:
            return int(place)
    seen[slot] = used
    return used


@kernel
def collect(
    board: Indices,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    shares: Indices,
    starts: Indices,
    words: Indices,
    table: Vector,
    fitted: Mask,
) -> None:
    """Find the pieces, an even number in each slice. ``words`` is int32.

    A row of ``shares`` has a task's first slice, piece and place in the table, and the next row
    their ends. ``fitted`` is set for each task that needed no more. ``starts`` gets the first word
    of each slice, and one past its last.
    """
    n, rates, patterns = indptr.size - 1, data.view(np.uint64), table.view(np.uint64)
    runs = np.zeros(MOST_IN_SLICE * WIDTH, np.uint64)
    task = take(board, NONE)
    while task != NONE:
        seen = np.zeros((1 << _HASH_BITS) + _MOST_TRIES, np.int32)
        latest = np.zeros(1 << _COLUMN_BITS, np.int64)
        first, zeros = shares[task, 1], shares[task, 2]
        table[zeros : zeros + WIDTH], used, runs[:] = 0.0, zeros + WIDTH, 0
        for s in range(shares[task, 0], shares[task + 1, 0]):
            end, last = first, min(s * WIDTH + WIDTH, n)
            most = np.int64(indptr[last] - indptr[s * WIDTH]) + 1
            room = min(shares[task + 1, 1] - first, (shares[task + 1, 2] - used) // WIDTH)
            if most > min(room, MOST_IN_SLICE):
                break
            for i in range(s * WIDTH, last):
                lane = i % WIDTH
                for p in range(indptr[i], indptr[i + 1]):
                    column = np.int64(indices[p]) - lane
                    slot = u64(column) * u64(SCATTER) >> u64(64 - _COLUMN_BITS)
                    piece = latest[slot]
                    old = (first <= piece) & (piece < end) & (words[u64(2 * piece)] == column)
                    piece, end = piece if old else end, end + 1 - old
                    latest[slot], words[u64(2 * piece)] = piece, column
                    runs[u64((piece - first) * WIDTH + lane)] = rates[p]
            for piece in range(first, end):
                at = (piece - first) * WIDTH
                words[2 * piece + 1] = place = _place(runs, at, patterns, seen, used)
                if place == used:
                    for lane in range(WIDTH):
                        patterns[used + lane] = runs[at + lane]
                    used += WIDTH
            runs[: (end - first) * WIDTH] = 0
            words[2 * end], words[2 * end + 1] = s * WIDTH, zeros
            end += (end - first) % 2
            starts[2 * s], starts[2 * s + 1], first = 2 * first, 2 * end, end
        else:
            fitted[task] = True
        task = take(board, task)
