"""Nonnegative numbers ``mantissa * BASE**power``, which neither overflow nor underflow.

A normal mantissa is 0 or lies between ``1 / BASE`` and ``BASE``, so everyday numbers have power
0 and cost little more than doubles. Scaling by ``BASE`` is exact, so each operation rounds once.
"""

import math

from sparsemc.kernels.runtime.jit import subroutine

BASE = 2.0**256
_BELOW = 2.0**-256
#: Further scalings than these take any mantissa out of the range of doubles.
_REACH = 8


@subroutine
def normal(mantissa: float, power: int) -> tuple[float, int]:
    """The same number with a normal mantissa."""
    while BASE <= mantissa < math.inf:
        mantissa, power = mantissa * _BELOW, power + 1
    while 0.0 < mantissa < _BELOW:
        mantissa, power = mantissa * BASE, power - 1
    return mantissa, power


@subroutine
def to_double(mantissa: float, power: int) -> float:
    """The nearest double, which may be 0 or infinity."""
    for _ in range(min(abs(power), _REACH)):
        mantissa *= BASE if power > 0 else _BELOW
    return mantissa


@subroutine
def add(a: float, a_power: int, b: float, b_power: int) -> tuple[float, int]:
    """The sum. Each mantissa may be a product of two normal ones, or a sum of such."""
    if a_power == b_power or b == 0.0:
        return a + b, a_power
    if a == 0.0:
        return b, b_power
    if a_power < b_power:
        a, a_power, b, b_power = b, b_power, a, a_power
    # The mantissa a is above BASE**-2, so whatever of b underflows is far below its rounding.
    return a + to_double(b, b_power - a_power), a_power
