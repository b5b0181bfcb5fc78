"""A layout for chains in which neighbouring states make the same moves.

Rows are cut into slices of ``WIDTH``. The entries of a slice that lie on one diagonal form a piece,
which the processor multiplies at once. A piece is two 32-bit words: the column at which its
diagonal meets the slice's first row, and the place of its rates in a table. Pieces share equal
runs of rates, and a row without an entry has the rate 0. So a product reads up to ``WIDTH``
elements beyond each end of its vector, and these must be finite.
"""

import numpy as np

from sparsemc.kernels.arrays import Indices, Vector
from sparsemc.kernels.jit import kernel, subroutine
from sparsemc.kernels.words import SCATTER, unsigned

WIDTH = 8
#: A slice with more pieces than this is given up.
_MOST_IN_SLICE = 2048
#: Runs of rates that were seen before are sought by so many bits of a hash, in so many tries.
_HASH_BITS, _MOST_TRIES = 16, 4


@subroutine
def _place(runs: Indices, at: int, table: Indices, seen: Indices, used: int) -> int:
    """Where ``table`` holds the run at ``runs[at]``, or else ``used``. Both have bits of rates."""
    key = unsigned(0)
    for lane in range(WIDTH):
        bits = runs[unsigned(at + lane)]
        key += (bits ^ bits >> unsigned(32)) * (
            unsigned(SCATTER) >> unsigned(3 * lane) | unsigned(1)
        )
    home = np.int64(key * unsigned(SCATTER) >> unsigned(64 - _HASH_BITS))
    for slot in range(home, home + _MOST_TRIES):
        place, differs = np.int64(seen[unsigned(slot)]), unsigned(0)
        if not place:
            break
        for lane in range(WIDTH):
            differs |= runs[unsigned(at + lane)] ^ table[unsigned(place + lane)]
        if not differs:
            return int(place)
    seen[slot] = used
    return used


@kernel
def collect(
    indptr: Indices, indices: Indices, data: Vector, starts: Indices, words: Indices, table: Vector
) -> bool:
    """Find the pieces, an even number in each slice. False if they or their rates do not fit.

    ``starts`` counts words. ``words`` (int32) and ``table`` are 0 on entry.
    """
    n, first, used = indptr.size - 1, 0, WIDTH
    rates, patterns = data.view(np.uint64), table.view(np.uint64)
    runs = np.zeros(_MOST_IN_SLICE * WIDTH, np.uint64)
    seen = np.zeros((1 << _HASH_BITS) + _MOST_TRIES, np.int32)
    latest = np.full(n + WIDTH, -1, np.int32)  # The last piece on each column, from -WIDTH.
    for s in range(starts.size - 1):
        end = first
        for i in range(s * WIDTH, min(s * WIDTH + WIDTH, n)):
            lane, most = i % WIDTH, end + np.int64(indptr[i + 1] - indptr[i])
            if most - first > _MOST_IN_SLICE or 2 * most + 2 > words.size:
                return False
            for p in range(indptr[i], indptr[i + 1]):
                column = np.int64(indices[p]) - lane
                piece = np.int64(latest[unsigned(column + WIDTH)])
                new = piece < first
                piece, end = end if new else piece, end + new
                latest[unsigned(column + WIDTH)], words[unsigned(2 * piece)] = piece, column
                runs[unsigned((piece - first) * WIDTH + lane)] = rates[p]
        if used + WIDTH * (end - first) > table.size:
            return False
        for piece in range(first, end):
            at = (piece - first) * WIDTH
            words[2 * piece + 1] = place = _place(runs, at, patterns, seen, used)
            if place == used:
                for lane in range(WIDTH):
                    patterns[used + lane] = runs[at + lane]
                used += WIDTH
        runs[: (end - first) * WIDTH] = 0
        first = end + end % 2
        starts[s + 1] = 2 * first
    return True


def multiply(
    words: Indices, table: Vector, first: int, last: int, x: Vector, out: Vector, at: int
) -> None:
    """Write the product of the pieces in ``words[first:last]`` with ``x`` to ``out[at:]``.

    This is the meaning in the interpreter; ``lanes_compiled`` holds the vector form.
    """
    columns, places = words[first:last].view(np.int32).reshape(-1, 2).T[:, :, np.newaxis]
    lanes = np.arange(WIDTH)
    terms = table[places + lanes] * x.take(columns + lanes, mode="clip")
    out[at : at + WIDTH] = terms.sum(axis=0)
