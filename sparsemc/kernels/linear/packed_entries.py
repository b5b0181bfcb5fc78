"""Matrix entries as single 32-bit words, a third of the bytes of plain CSR.

Real chains have few distinct rates. A word holds an entry's column, and in its low ``bits`` the
place of its rate in a table. Where the rates are too many, ``bits`` is 0 and the table has a rate
for every word. The word 0 stands for no entry: place 0 holds the rate 0.
"""

from collections.abc import Iterator

import numpy as np

from sparsemc.kernels.arrays import u64
from sparsemc.kernels.runtime.jit import SMALL_ARRAY, subroutine
from sparsemc.kernels.runtime.primitives import claim
from sparsemc.numerics.arrays import Indices, Vector

#: A larger table would crowd the vectors out of the fastest cache.
_MOST_BITS = 12
#: The table is hashed, and counts as full when a rate finds no place in so many tries.
_MOST_TRIES = 24
#: Fibonacci hashing: 2**64 over the golden ratio.
SCATTER = 0x9E3779B97F4A7C15


def tables(n: int, size: int) -> Iterator[tuple[int, Vector]]:
    """The ``bits`` and the empty table to try for ``size`` words on ``n`` states, and the next."""
    if size > SMALL_ARRAY:  # Fewer stay in the cache as they are.
        bits = min(32 - n.bit_length(), _MOST_BITS)
        yield bits, np.zeros(1 << bits)
    yield 0, np.zeros(size)


@subroutine
def store(words: Indices, at: int, bits: int, table: Vector, column: int, rate: float) -> bool:
    """Write an entry, unless the table is full. Threads may share the table."""
    one, tries = u64(1), 0
    if bits:
        pattern = np.float64(rate).view(np.uint64)
        place = (pattern * u64(SCATTER)) >> u64(64 - bits)  # 0 for the rate 0.
        tries = _MOST_TRIES * np.isnan(rate)  # No search could find it.
        # A ``break`` or an early ``return`` makes numba count references, at thrice the cost.
        while table[place] != rate and tries < _MOST_TRIES:
            if not (place and claim(table, place, rate)):
                place, tries = (place + one) & ((one << u64(bits)) - one), tries + 1
        words[at] = u64(column) << u64(bits) | place
    else:
        words[at], table[at] = column, rate
    return tries < _MOST_TRIES


@subroutine
def factors(words: Indices, at: int, bits: int, table: Vector, x: Vector) -> tuple[float, float]:
    """The rate of an entry, and the element of ``x`` in its column. Both numbers are unsigned."""
    word = u64(words[at])
    place = word & ((u64(1) << bits) - u64(1)) if bits else at
    return table[place], x[word >> bits]
