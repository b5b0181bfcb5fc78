"""Steps of a sub-stochastic matrix on a vector whose entries each have their own exponent.

Entry ``i`` stands for ``mantissa[i] * BASE ** power[i]``, so nothing underflows.
"""

import math

from sparsemc.kernels.extended import BASE, add, normal
from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.numerics.arrays import Indices, Vector

_LOG_BASE = math.log(BASE)


@subroutine
def _log(mantissa: float, power: int) -> float:
    return math.log(mantissa) + power * _LOG_BASE if mantissa > 0.0 else -math.inf


@kernel
def walk(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    leak: Vector,
    watched: int,
    mantissas: Vector,
    powers: Indices,
    span: Indices,
    logs: Vector,
) -> None:
    """Take ``x = x P`` once for each row of ``logs``, where ``P`` is a CSR matrix.

    A row gets the logarithms of ``sum(x[watched:])`` and of ``x @ leak`` before its step. ``x``
    is row ``span[2]`` of ``mantissas`` and ``powers``, and is 0 outside ``span[0]:span[1]``.
    The other row of ``mantissas`` is 0.
    """
    first, last, now = span[0], span[1], span[2]
    x, x_power, y, y_power = mantissas[now], powers[now], mantissas[1 - now], powers[1 - now]
    for step in range(logs.shape[0]):
        mass, mass_power, flow, flow_power = 0.0, 0, 0.0, 0
        low, high = x.size, 0
        for i in range(first, last):
            value, power = x[i], x_power[i]
            if value == 0.0:
                continue
            x[i] = 0.0
            value, power = normal(value, power)
            if i >= watched:
                mass, mass_power = add(mass, mass_power, value, power)
            flow, flow_power = add(flow, flow_power, value * leak[i], power)
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                y[j], y_power[j] = add(y[j], y_power[j], value * data[p], power)
                low, high = min(low, j), max(high, j + 1)
        logs[step, 0], logs[step, 1] = _log(mass, mass_power), _log(flow, flow_power)
        first, last, now = low, high, 1 - now
        x, x_power, y, y_power = y, y_power, x, x_power
    span[0], span[1], span[2] = first, last, now
