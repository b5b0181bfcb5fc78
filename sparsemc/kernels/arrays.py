"""Casts for kernels, and arrays that suit the cache."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsemc.numerics.arrays import Vector

#: Casts for kernels. numba checks a signed index for wrap-around, and an unsigned one not.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
unsigned: Callable[[Any], int] = np.uint32  # type: ignore[assignment]
#: The same in 64 bits. Mixed with a signed number it can become a float, so both need the cast.
u64: Any = np.uint64

#: The doubles in a cache line.
LINE = 8


def pieces(n: int, length: int = 2**15) -> list[slice]:
    """``range(n)`` in slices, so that the temporaries of a huge vector stay in the cache."""
    return [slice(first, first + length) for first in range(0, n, length)]


def aligned(whole: Vector) -> Vector:
    """The part of ``whole`` from the first start of a cache line, less than ``LINE`` on."""
    return whole[-(whole.ctypes.data // whole.itemsize) % LINE :]


def zeros_with_margins(rows: int, width: int) -> Any:
    """A table of zeros that starts on a cache line, and has a line of zeros before and after."""
    return aligned(np.zeros(rows * width + 3 * LINE))[LINE:][: rows * width].reshape(rows, width)
