"""The vector steps of BiCGSTAB, threaded and without temporaries."""

from sparsemc.kernels.arrays import Indices, Vector
from sparsemc.kernels.jit import kernel, reordering_kernel
from sparsemc.kernels.team import NONE, take, task_rows


@kernel
def update(board: Indices, out: Vector, c: float, a: float, x: Vector, b: float, y: Vector) -> None:
    """``out = c * out + a * x + b * y``."""
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, out.size)
        part, x_part, y_part = out[first:last], x[first:last], y[first:last]
        for i in range(part.size):
            part[i] = c * part[i] + a * x_part[i] + b * y_part[i]
        task = take(board, task)


@reordering_kernel
def measure(board: Indices, x: Vector, y: Vector, sums: Vector) -> None:
    """Each task's part of ``x @ y`` and of ``x @ x``."""
    task = take(board, NONE)
    while task != NONE:
        first, last = task_rows(task, x.size)
        x_part, y_part = x[first:last], y[first:last]
        mixed = square = 0.0
        for i in range(x_part.size):
            mixed += x_part[i] * y_part[i]
            square += x_part[i] * x_part[i]
        sums[task, 0], sums[task, 1] = mixed, square
        task = take(board, task)
