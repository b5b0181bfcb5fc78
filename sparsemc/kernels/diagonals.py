"""A layout for chains in which neighbouring states make the same moves at the same rates.

Rows are cut into slices of ``WIDTH``. The entries of a slice that lie on one diagonal and have one
rate form a piece: the column at which the diagonal meets the slice's first row, the rate, and a
mask of the rows that have it. A processor with masked vector loads multiplies a piece at once.
"""

import numpy as np

from sparsemc.kernels.arrays import Indices, Vector
from sparsemc.kernels.jit import kernel

WIDTH = 8
#: With fewer entries to a piece, taking them one by one is faster.
LEAST_FILL = 3
#: The fill may fall short by this many pieces on the way.
SPARE_PIECES = 4096
#: Pieces are found by a linear search, so a slice with more than this is given up.
_MOST_IN_SLICE = 512


@kernel
def collect(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    starts: Indices,
    columns: Indices,
    rates: Vector,
    masks: Indices,
) -> bool:
    """Find the pieces, an even number in each slice. False if they are too poorly filled.

    The arrays of pieces are 0 on entry, with room for that fill, the spare ones and one slice.
    """
    n, end = indptr.size - 1, 0
    for s in range(starts.size - 1):
        first, last = end, min(s * WIDTH + WIDTH, n)
        for i in range(s * WIDTH, last):
            lane, at = i % WIDTH, first
            for p in range(indptr[i], indptr[i + 1]):
                column, found = np.int64(indices[p]) - lane, False
                for _ in range(end - first):  # Rows are alike, so go on from the last match.
                    at = at if at < end else first
                    found = columns[at] == column and rates[at] == data[p]
                    if found:
                        break
                    at += 1
                if not found:
                    if end - first == _MOST_IN_SLICE:
                        return False
                    at, end = end, end + 1
                    columns[at], rates[at] = column, data[p]
                masks[at] |= 1 << lane
                at += 1
        end += end % 2
        starts[s + 1] = end
        if end > indptr[last] // LEAST_FILL + SPARE_PIECES:
            return False
    return end <= data.size // LEAST_FILL


def room(entries: int) -> int:
    """The length of the arrays that ``collect`` needs."""
    return entries // LEAST_FILL + SPARE_PIECES + _MOST_IN_SLICE + 1


def multiply(
    columns: Indices,
    rates: Vector,
    masks: Indices,
    first: int,
    last: int,
    x: Vector,
    out: Vector,
    at: int,
) -> None:
    """Write the product of the pieces ``first`` up to ``last`` with ``x`` to ``out[at:]``.

    This is the meaning in the interpreter; ``diagonals_compiled`` holds the vector form.
    """
    for lane in range(WIDTH):
        held = first + np.flatnonzero(masks[first:last] >> lane & 1)
        out[at + lane] = rates[held] @ x[columns[held] + lane]
