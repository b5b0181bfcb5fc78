"""Steps of a sub-stochastic matrix on a vector whose entries each have their own exponent.

Entry ``i`` stands for ``mantissa[i] * BASE ** -depth[i]``, so nothing underflows.
"""

import math

from sparsemc.kernels.arrays import Indices, Vector
from sparsemc.kernels.jit import kernel, subroutine

BASE = 2.0**256
_LOG_BASE = math.log(BASE)


@subroutine
def _add(total: float, level: int, term: float, depth: int) -> tuple[float, int]:
    """The sum of two wide numbers."""
    if depth == level or term == 0.0:
        return total + term, level
    if total == 0.0:
        return term, depth
    if depth < level:
        return term + total * BASE ** float(depth - level), depth
    return total + term * BASE ** float(level - depth), level


@subroutine
def _log(mantissa: float, depth: int) -> float:
    return math.log(mantissa) - depth * _LOG_BASE if mantissa > 0.0 else -math.inf


@kernel
def walk(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    leak: Vector,
    watched: int,
    mantissas: Vector,
    depths: Indices,
    span: Indices,
    logs: Vector,
) -> None:
    """Take ``x = x P`` once for each row of ``logs``, where ``P`` is a CSR matrix.

    A row gets the logarithms of ``sum(x[watched:])`` and of ``x @ leak`` before its step. ``x``
    is row ``span[2]`` of ``mantissas`` and ``depths``, and is 0 outside ``span[0]:span[1]``.
    The other row of ``mantissas`` is 0.
    """
    first, last, now = span[0], span[1], span[2]
    x, x_depth, y, y_depth = mantissas[now], depths[now], mantissas[1 - now], depths[1 - now]
    for step in range(logs.shape[0]):
        mass, mass_depth, flow, flow_depth = 0.0, 0, 0.0, 0
        low, high = x.size, 0
        for i in range(first, last):
            value, depth = x[i], x_depth[i]
            if value == 0.0:
                continue
            x[i] = 0.0
            while value < 1.0 / BASE:
                value, depth = value * BASE, depth + 1
            if i >= watched:
                mass, mass_depth = _add(mass, mass_depth, value, depth)
            flow, flow_depth = _add(flow, flow_depth, value * leak[i], depth)
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                y[j], y_depth[j] = _add(y[j], y_depth[j], value * data[p], depth)
                low, high = min(low, j), max(high, j + 1)
        logs[step, 0], logs[step, 1] = _log(mass, mass_depth), _log(flow, flow_depth)
        first, last, now = low, high, 1 - now
        x, x_depth, y, y_depth = y, y_depth, x, x_depth
    span[0], span[1], span[2] = first, last, now
