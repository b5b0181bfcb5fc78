"""The integral of a function up to any point, by adaptive Chebyshev interpolation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from sparsemc.numerics.arrays import Vector

_DEGREE = 16
#: The ends are sampled, so that no jump hides there, but from inside, where a pole is finite.
_NODES = chebyshev.chebpts2(_DEGREE + 1) * (1 - 1e-13)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
#: Enough halvings to isolate a jump or a mild pole, and a limit for functions that are noise.
_MAX_ROUNDS, _MAX_ADDED = 120, 20_000


class Antiderivative:
    """Integrals of ``function`` from ``edges[0]`` to points up to ``edges[-1]``.

    A panel is halved until its last coefficients are below ``atol`` plus ``rtol`` of the
    integral up to its end. They are also the error, which is an estimate.
    """

    def __init__(
        self, function: Callable[[Vector], Vector], edges: Vector, rtol: float, atol: float = 0.0
    ) -> None:
        left, right = edges[:-1], edges[1:]
        series, errors = _fit(function, left, right)
        for _ in range(_MAX_ROUNDS):
            rough = errors > atol + rtol * np.cumsum(np.abs(series.sum(axis=0)))
            rough &= right - left > 8 * np.spacing(right)
            if not rough.any() or left.size > edges.size + _MAX_ADDED:
                break
            copies = np.repeat(np.arange(left.size), 1 + rough)
            points = np.unique(np.concatenate([left, (left + right)[rough] / 2, right[-1:]]))
            left, right, fresh = points[:-1], points[1:], rough[copies]
            series, errors = series[:, copies], errors[copies]
            series[:, fresh], errors[fresh] = _fit(function, left[fresh], right[fresh])
        self._left, self._right, self._series = left, right, series
        self._before = np.append(0.0, np.cumsum(series.sum(axis=0)))
        self._errors = np.cumsum(errors)

    def __call__(self, points: Vector) -> tuple[Vector, Vector]:
        """The integrals up to ``points``, and their errors."""
        panel = np.minimum(np.searchsorted(self._right, points), self._right.size - 1)
        left, right = self._left[panel], self._right[panel]
        share = np.minimum((points - left) / (right - left), 1.0)
        inside = chebyshev.chebval(2 * share - 1, self._series[:, panel], tensor=False)
        return self._before[panel] + np.where(share > 0, inside, 0.0), self._errors[panel]


def _fit(
    function: Callable[[Vector], Vector], left: Vector, right: Vector
) -> tuple[Vector, Vector]:
    """For each panel, a column of Chebyshev coefficients of the integral, and its error."""
    half = (right - left) / 2
    points = left + half * (1 + _NODES[:, None])
    series = _FIT @ function(points.ravel()).reshape(points.shape) * half
    return np.asarray(chebyshev.chebint(series, lbnd=-1), float), 2 * np.abs(series[-3:]).sum(
        axis=0
    )
