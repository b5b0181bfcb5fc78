"""Decimal text to doubles, correctly rounded.

A number is ``m * 10**e`` for an integer ``m`` of up to 18 digits. Both factors are held as sums
of two doubles, so their product is known to about 100 bits. That decides the rounding unless the
product is next to a tie, and those rare numbers are left to the caller.
"""

import functools
from fractions import Fraction

import numpy as np

from sparsemc.kernels.compensated import two_product, two_sum
from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.numerics.arrays import Indices, Vector

#: Up to this power of ten, no part of the product overflows or underflows.
_LARGEST_POWER = 250
#: A mantissa below this has room for another digit in 63 bits.
_ROOM = 10**17
#: The relative error of the product, and that of dropping the digits after the eighteenth.
_PRODUCT_ERROR, _DROPPED_ERROR = 2.0**-98, 1.01e-17
_PLUS, _MINUS, _POINT, _ZERO, _LOWER_E, _UPPER_E = b"+-.0eE"


@functools.cache
def powers_of_ten() -> Vector:
    """Row ``e + _LARGEST_POWER`` holds two doubles whose sum is ``10**e`` to 106 bits."""
    exact = (Fraction(10) ** e for e in range(-_LARGEST_POWER, _LARGEST_POWER + 1))
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in exact])


@subroutine
def _exponent(text: Indices, p: int, end: int) -> int:
    """The value of a suffix such as ``e-07``, or one out of range if it is anything else."""
    bad = 2**40
    if text[p] != _LOWER_E and text[p] != _UPPER_E:
        return bad
    p += 1
    negative = p < end and text[p] == _MINUS
    if negative or (p < end and text[p] == _PLUS):
        p += 1
    if not 0 < end - p <= 4:
        return bad
    value = 0
    for q in range(p, end):
        digit = int(text[q]) - _ZERO
        if not 0 <= digit <= 9:
            return bad
        value = 10 * value + digit
    return -value if negative else value


@subroutine
def _scaled(mantissa: int, exponent: int, dropped: bool, powers: Vector) -> float:
    """``mantissa * 10**exponent`` rounded to nearest, or NaN if that is in doubt."""
    if exponent == 0 and not dropped:
        return float(mantissa)
    if abs(exponent) > _LARGEST_POWER:
        return np.nan
    power, power_low = powers[exponent + _LARGEST_POWER, 0], powers[exponent + _LARGEST_POWER, 1]
    high = float(mantissa)
    low = float(mantissa - int(high))
    product, error = two_product(high, power)
    value, rest = two_sum(product, error + (high * power_low + low * power))
    slack = value * (_DROPPED_ERROR if dropped else _PRODUCT_ERROR)
    return value if value + (rest + slack) == value == value + (rest - slack) else np.nan


@kernel
def parse(text: Indices, starts: Indices, ends: Indices, powers: Vector, out: Vector) -> None:
    """The number in each ``text[start:end]``, or NaN where the caller has to decide."""
    for k in range(out.size):
        p, end = starts[k], ends[k]
        negative = p < end and text[p] == _MINUS
        p += negative
        mantissa = exponent = digits = after_point = 0
        dropped = False
        while p < end:
            digit = np.int64(text[np.uint64(p)]) - _ZERO
            if 0 <= digit <= 9:
                digits += 1
                if mantissa < _ROOM:
                    mantissa = 10 * mantissa + digit  # type: ignore[assignment]
                    exponent -= after_point
                else:
                    dropped = True
                    exponent += 1 - after_point
            elif digit == _POINT - _ZERO and not after_point:
                after_point = 1
            else:
                exponent += _exponent(text, p, end)
                break
            p += 1
        value = _scaled(mantissa, exponent, dropped, powers) if digits else np.nan
        out[k] = -value if negative else value
