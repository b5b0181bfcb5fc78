"""Sums and products that return their own rounding error.

References
----------
Ogita, Rump and Oishi (2005), Accurate sum and dot product, SIAM J. Sci. Comput. 26(6).
"""

from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.kernels.runtime.primitives import product_error
from sparsemc.numerics.arrays import Indices, Vector


@subroutine
def two_sum(a: float, b: float) -> tuple[float, float]:
    """``(s, e)`` with ``s = fl(a + b)`` and ``s + e = a + b`` exactly."""
    s = a + b
    part = s - a
    return s, (a - (s - part)) + (b - part)


@subroutine
def two_product(a: float, b: float) -> tuple[float, float]:
    """``(p, e)`` with ``p = fl(a * b)`` and ``p + e = a * b`` exactly, barring underflow."""
    p = a * b
    return p, product_error(a, b, p)


@kernel
def accurate_dot(x: Vector, y: Vector) -> float:
    """``x @ y``, within ``u * abs(x @ y) + (2 * n * u)**2 * (abs(x) @ abs(y))`` at roundoff u."""
    total = carry = 0.0
    for i in range(x.size):
        term, term_error = two_product(x[i], y[i])
        total, sum_error = two_sum(total, term)
        carry += term_error + sum_error
    return total + carry


@kernel
def grouped_sums(label: Indices, values: Vector, sums: Vector, carry: Vector) -> None:
    """Add each value to ``sums + carry`` at its label, unless that is negative."""
    for i in range(label.size):
        if label[i] >= 0:
            sums[label[i]], error = two_sum(sums[label[i]], values[i])
            carry[label[i]] += error


@kernel
def accumulate(high: Vector, low: Vector, step: Vector) -> None:
    """Add ``step`` to the vector ``high + low``, and keep ``low`` below an ulp of ``high``."""
    for i in range(high.size):
        total, error = two_sum(high[i], step[i])
        high[i], low[i] = two_sum(total, error + low[i])
