"""Operations that are single machine instructions in compiled kernels.

These are their meanings in the interpreter, where a kernel runs on one thread. ``lowerings`` holds
the compiled forms.
"""

import math

from sparsemc.numerics.arrays import Indices, Vector

_SPLITTER = 2.0**27 + 1.0


def fetch_add(counters: Indices, index: int, amount: int) -> int:
    """Add to an int64 counter atomically, and return what it held before."""
    before = int(counters[index])
    counters[index] = before + amount
    return before


def load(counters: Indices, index: int) -> int:
    """Read an int64 counter, and see all that was written before it was raised."""
    return int(counters[index])


def claim(table: Vector, index: int, value: float) -> bool:
    """Write ``value`` atomically if the place holds 0, and tell whether it now holds ``value``."""
    table[index] = table[index] or value
    return bool(table[index] == value)


def prefetch(array: Indices, index: int) -> None:
    """Start to bring an element into the cache. The index may lie outside the array."""


def lowest_bit(word: int) -> int:
    """The place of the lowest bit that is set in a 64-bit ``word`` other than 0."""
    return (int(word) & -int(word)).bit_length() - 1


def yield_core() -> None:
    """Offer this core to another thread."""


def product_error(a: float, b: float, product: float) -> float:
    """``a * b - product`` for ``product = fl(a * b)``, exact unless it underflows.

    This is Dekker's splitting, done on the mantissas so that it cannot overflow.
    """
    if not math.isfinite(product):
        return math.nan
    (a, a_power), (b, b_power) = math.frexp(a), math.frexp(b)
    a_high = _SPLITTER * a - (_SPLITTER * a - a)
    b_high = _SPLITTER * b - (_SPLITTER * b - b)
    a_low, b_low = a - a_high, b - b_high
    error = ((a_high * b_high - a * b) + a_high * b_low + a_low * b_high) + a_low * b_low
    return math.ldexp(error, a_power + b_power)
