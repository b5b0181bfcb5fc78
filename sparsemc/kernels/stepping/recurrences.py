"""Scalar recurrences behind the weights of the transient series."""

from sparsemc.kernels.runtime.jit import kernel
from sparsemc.numerics.arrays import Vector


@kernel
def walk_ratios(up: float, down: float, first: int, out: Vector) -> None:
    """``out[i] = p[first + i + 1] / p[first + i]`` for the difference of two Poisson counts.

    Their means are ``up`` and ``down``. This is Miller's method: ``up p[k-1] = k p[k] + down
    p[k+1]`` is run downwards from ``p = 0`` past the end, and never subtracts.
    """
    ratio = 0.0
    for i in range(out.size - 1, -1, -1):
        ratio = up / (first + i + 1 + down * ratio)
        out[i] = ratio


@kernel
def discount(values: Vector, factor: float) -> None:
    """Replace ``values[k]`` by ``sum(factor**(k - j) * values[j] for j <= k)``."""
    for k in range(1, values.size):
        values[k] += factor * values[k - 1]
