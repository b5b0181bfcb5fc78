"""Operations on runs of neighbouring doubles, which compiled kernels keep in vector registers.

These are their meanings in the interpreter. ``simd_compiled`` holds the compiled forms, which
are several times as fast as what numba makes of the same loops: it stores every partial sum.
"""

from collections.abc import Callable

import numpy as np

from sparsemc.kernels.runtime.jit import REORDERING, Kernel, P, T
from sparsemc.numerics.arrays import Indices, Vector

#: The length of a run: enough independent sums to hide the latency of a multiply-add.
RUN = 32
#: The side of a square that is transposed at once: a cache line.
SQUARE = 8


class SimdKernel(Kernel[P, T]):
    """A kernel that uses the operations that ``simd_compiled`` holds."""

    _LOWERINGS = ("runtime.compiler", "simd_compiled")


def reordering_simd_kernel(function: Callable[P, T]) -> Kernel[P, T]:
    """Make a ``SimdKernel`` whose sums may be reordered and fused."""
    return SimdKernel(function, *REORDERING)


def sum_runs(
    indices: Indices,
    data: Vector,
    first: int,
    last: int,
    x: Vector,
    start: int,
    step: int,
    out: Vector,
    at: int,
    skip: int,
    add: bool,
) -> None:
    """``out[at + k] = sum_p data[p] * x[start + indices[p] * step + k]``, or with ``add`` ``+=``.

    ``p`` goes from ``first`` up to ``last``, and ``k`` from ``skip`` up to ``RUN``.
    """
    places = start + indices[first:last, np.newaxis].astype(np.int64) * step + np.arange(skip, RUN)
    total = data[first:last] @ x[places]
    out[at + skip : at + RUN] = out[at + skip : at + RUN] + total if add else total


def transpose_square(
    source: Vector, a: int, a_step: int, target: Vector, b: int, b_step: int, add: bool
) -> None:
    """``target[b + j * b_step + i] = source[a + i * a_step + j]`` on a square, or ``+=``."""
    i, j = np.ogrid[:SQUARE, :SQUARE]
    places, values = b + j * b_step + i, source[a + i * a_step + j]
    target[places] = target[places] + values if add else values
