"""Operations on runs of neighbouring doubles, which compiled kernels keep in vector registers.

These are their meanings in the interpreter. ``lowerings`` holds the compiled forms, which are
several times as fast as what numba makes of the same loops: it stores every partial sum.
"""

import numpy as np

from sparsemc.numerics.arrays import Indices, Vector

#: The length of a run: enough independent sums to hide the latency of a multiply-add.
RUN = 32
#: The side of a square that is transposed at once: a cache line.
SQUARE = 8
#: The rows in a slice of the layout by diagonals.
WIDTH = 8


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


def step_slice(
    words: Indices,
    table: Vector,
    first: int,
    last: int,
    at: int,
    scale: float,
    x: Vector,
    diagonal: Vector,
    momentum: float,
    older: Vector,
    negligible: float,
    out: Vector,
) -> None:
    """``out = scale * R x + diagonal * x - momentum * older`` on the slice from row ``at``.

    Its pieces are ``words[first:last]``, as ``kernels.stepping.diagonals`` lays them out. Results
    below ``negligible`` are dropped.
    """
    columns, places = words[first:last].view(np.int32).reshape(-1, 2).T[:, :, np.newaxis]
    lanes, rows = np.arange(WIDTH), slice(at, at + WIDTH)
    terms = table[places + lanes] * x.take(columns + lanes, mode="clip")
    values = scale * terms.sum(axis=0) + diagonal[rows] * x[rows] - momentum * older[rows]
    out[rows] = np.where(np.abs(values) < negligible, 0.0, values)
