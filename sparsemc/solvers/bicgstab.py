"""BiCGSTAB, preconditioned on the right.

It stops when every entry of its recurred residual is within the tolerance. That residual drifts
from the true one, so nothing here is a proof: ``refinement`` checks the result and calls again.

References
----------
Van der Vorst (1992), Bi-CGSTAB, SIAM J. Sci. Stat. Comput. 13(2). Sleijpen and van der Vorst
(1995), Maintaining convergence properties of BiCGstab methods in finite precision arithmetic,
Numer. Algorithms 10.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.kernels import team, vectors
from sparsemc.kernels.arrays import Vector

#: Maps a residual ``r`` to ``z = M^-1 r`` and ``A z``.
Step = Callable[[Vector], tuple[Vector, Vector]]

#: The least cosine that the minimising half step may act on. Cyclic chains make it near 0, and
#: the next coefficients would then be noise.
_LEAST_COSINE = 0.7
#: The share of what remains of the progress bar that one solve takes.
_BAR_SHARE = 0.7

_log = logging.getLogger(__name__)


def bicgstab(
    rates: Rates, step: Step, b: Vector, patience: int, request: Request
) -> tuple[Vector | None, bool]:
    """Seek ``x`` with ``abs(b - A x) <= 1`` in each entry. ``b`` is overwritten.

    It gives up once its recent rate says that more than ``patience`` iterations remain. Returns
    ``x``, or ``None`` if it is no better than 0, and whether the tolerance was met.
    """
    x, residual, direction = np.zeros(b.size), b, b.copy()
    shadow = np.random.default_rng(rates.count_before(rates.n)).random(b.size)
    shadow -= 0.5
    rho, square, above = _measure(rates, residual, shadow)
    first, best = square, [square]
    bar, iteration = request.reported, 0
    while above:
        iteration += 1
        request.count(iterations=1, products=2)
        y, v = step(direction)
        alpha = rho / _measure(rates, v, shadow)[0]
        _update(residual, 1.0, -alpha, v, 0.0, v)
        _, half_square, above = _measure(rates, residual, shadow)
        if not math.isfinite(half_square):
            break
        if not above:
            _update(x, 1.0, alpha, y, 0.0, y)
            break
        z, t = step(residual)
        mixed, t_square, _ = _measure(rates, t, residual)
        length = np.sqrt(half_square / t_square)
        omega = np.copysign(max(abs(mixed) / t_square, _LEAST_COSINE * length), mixed)
        if not math.isfinite(omega):
            break
        _update(x, 1.0, alpha, y, omega, z)
        _update(residual, 1.0, -omega, t, 0.0, t)
        del y, z, t
        last_rho, (rho, square, above) = rho, _measure(rates, residual, shadow)
        beta = rho / last_rho * alpha / omega
        _update(direction, beta, 1.0, residual, -beta * omega, v)
        best.append(min(best[-1], square))
        gained, left = np.log(first / best[-1]), np.log(max(best[-1], 2.0))
        request.report(bar + (1 - bar) * _BAR_SHARE * gained / (gained + left))
        recent = np.log(best[iteration // 2] / best[-1]) / (iteration - iteration // 2)
        if iteration >= patience / 5 and left > patience * recent:
            break
        if iteration >= 4 * patience:
            break
    _log.debug(
        "%d iterations took the residual from %.1e to %.1e", iteration, first**0.5, square**0.5
    )
    if not above and math.isfinite(square):
        return x, True
    return (x if square < first else None), False


def _update(out: Vector, c: float, a: float, x: Vector, b: float, y: Vector) -> None:
    team.run(vectors.update, team.row_tasks(out.size), out, float(c), float(a), x, float(b), y)


def _measure(rates: Rates, x: Vector, y: Vector) -> Vector:
    sums = np.empty((team.row_tasks(x.size), 3))
    team.run(vectors.measure, len(sums), x, y, sums)
    return rates.total(sums.sum(axis=0))
