"""The vector steps of BiCGSTAB, threaded and without temporaries.

``shadow`` has one task's length, and each task's sums go to its row of ``sums``.
"""

from sparsemc.kernels.runtime.jit import reordering_kernel
from sparsemc.kernels.runtime.thread_pool import NONE, take, task_rows
from sparsemc.numerics.arrays import Indices, Vector


@reordering_kernel
def measure(board: Indices, x: Vector, a: float, y: Vector, shadow: Vector, sums: Vector) -> None:
    """Add ``a * y`` to ``x``, and then sum ``x * shadow``, ``x * x`` and ``x * y``."""
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, x.size)
        x_part, y_part = x[first:last], y[first:last]
        if a:
            for i in range(x_part.size):
                x_part[i] += a * y_part[i]
        shaded = square = mixed = 0.0
        for i in range(x_part.size):
            shaded += x_part[i] * shadow[i]
            square += x_part[i] * x_part[i]
            mixed += x_part[i] * y_part[i]
        sums[task, 0], sums[task, 1], sums[task, 2] = shaded, square, mixed
        task = take(board, task)


@reordering_kernel
def conclude(
    board: Indices,
    alpha: float,
    omega: float,
    beta: float,
    y: Vector,
    v: Vector,
    z: Vector,
    t: Vector,
    x: Vector,
    residual: Vector,
    direction: Vector,
    shadow: Vector,
    sums: Vector,
) -> None:
    """End an iteration, and sum ``residual * shadow`` and ``residual * residual``.

    ``y`` may be ``direction``, and ``z`` may be ``residual``.
    """
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, x.size)
        x_part, y_part, z_part = x[first:last], y[first:last], z[first:last]
        for i in range(x_part.size):
            x_part[i] += alpha * y_part[i] + omega * z_part[i]
        r, p = residual[first:last], direction[first:last]
        v_part, t_part = v[first:last], t[first:last]
        shaded = square = 0.0
        for i in range(r.size):
            left = r[i] - omega * t_part[i]
            r[i], p[i] = left, left + beta * (p[i] - omega * v_part[i])
            shaded += left * shadow[i]
            square += left * left
        sums[task, 0], sums[task, 1], sums[task, 2] = shaded, square, 0.0
        task = take(board, task)
