"""Functions held as polynomials on panels, which adapt to kinks, poles and long tails.

A law's survival function and its renewal function are tabulated once in this form. Their
convolutions are then integrals of polynomials, which Gauss's rule takes panel by panel.

``Piecewise.fit`` refines until the function is accurate, and ``Antiderivative`` until its integral
is, which allows jumps and poles.

References
----------
Trefethen (2013), Approximation Theory and Approximation Practice, chapters 3 and 8.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: On a panel from x to 2x, this degree fits any power of x to about 1e-10.
DEGREE = 12
#: Splitting stops at this many panels, so that a noisy function cannot take all memory.
_MOST_PANELS = 4000
#: Quadrature panels handled at once, which keeps the temporaries in the cache.
_BATCH = 4096

# The nodes include both ends of a panel, so that a fit is continuous.
_NODES = chebyshev.chebpts2(DEGREE + 1)
_INTERIOR = chebyshev.chebpts1(DEGREE + 1)
_TO_COEFFICIENTS = chebyshev.chebfit(_NODES, np.eye(DEGREE + 1), DEGREE)
_FROM_INTERIOR = chebyshev.chebfit(_INTERIOR, np.eye(DEGREE + 1), DEGREE)
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(9)

#: For an integral, the ends are sampled so that no jump hides there, but from inside, where a pole
#: is finite.
_INSIDE = chebyshev.chebpts2(17) * (1 - 1e-13)
_FROM_INSIDE = np.linalg.inv(chebyshev.chebvander(_INSIDE, _INSIDE.size - 1))
#: Enough halvings to isolate a jump or a mild pole, and a limit for functions that are noise.
_MOST_HALVINGS, _MOST_ADDED = 120, 20_000

Function = Callable[[Any], Any]


def _points(left: Vector, right: Vector, nodes: Vector) -> Vector:
    """Nodes of [-1, 1] moved to each panel, with a column per panel."""
    return left + (right - left) * ((nodes[:, None] + 1) / 2)


@dataclass(frozen=True)
class Piecewise:
    """Chebyshev series, a column of ``coefficients`` per panel. It is constant outside them."""

    edges: Vector
    coefficients: Vector

    @classmethod
    def through(cls, function: Function, edges: Vector) -> Piecewise:
        """The interpolant of a vectorised ``function`` on these panels."""
        return cls(edges, _TO_COEFFICIENTS @ function(_points(edges[:-1], edges[1:], _NODES)))

    @classmethod
    def through_interior(cls, function: Function, edges: Vector) -> Piecewise:
        """The same for a function that jumps at the edges, and is not evaluated there."""
        return cls(edges, _FROM_INTERIOR @ function(_points(edges[:-1], edges[1:], _INTERIOR)))

    @classmethod
    def fit(cls, function: Function, edges: Vector, tolerance: Function) -> Piecewise:
        """Halve the panels between ``edges`` until each is within ``tolerance(its right end)``."""
        left, right = edges[:-1], edges[1:]
        lefts, series, count = [], [], left.size
        while left.size:
            fitted = _TO_COEFFICIENTS @ function(_points(left, right, _NODES))
            rough = (_tails(fitted) > tolerance(right)) & (
                right - left > 1e3 * UNIT_ROUNDOFF * right
            )
            count += int(rough.sum())
            rough &= count <= _MOST_PANELS
            lefts.append(left[~rough])
            series.append(fitted[:, ~rough])
            middle = (left[rough] + right[rough]) / 2
            left, right = np.append(left[rough], middle), np.append(middle, right[rough])
        starts = np.concatenate(lefts)
        order = np.argsort(starts)
        return cls(np.append(starts[order], edges[-1]), np.hstack(series)[:, order])

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def errors(self) -> Vector:
        """An estimate of the fit's error on each panel."""
        return _tails(self.coefficients)

    def panel(self, x: Any) -> Any:
        """The panel of each point, or the nearest one."""
        return np.searchsorted(self.edges[1:-1], x, side="right")

    def __call__(self, x: Any) -> Any:
        return self._on(self.panel(x), np.clip(x, self.edges[0], self.end))

    def _on(self, panel: Any, x: Any) -> Any:
        left, right = self.edges[panel], self.edges[panel + 1]
        place = np.clip((x - left) / (right - left) * 2 - 1, -1.0, 1.0)
        return chebyshev.chebval(place, self.coefficients[:, panel], tensor=False)

    @cached_property
    def derivative(self) -> Piecewise:
        return Piecewise(self.edges, chebyshev.chebder(self.coefficients) * 2 / np.diff(self.edges))

    @cached_property
    def integral(self) -> Piecewise:
        """The integral from the first edge."""
        series = chebyshev.chebint(self.coefficients, lbnd=-1) * np.diff(self.edges) / 2
        series[0, 1:] += np.cumsum(series.sum(axis=0))[:-1]
        return Piecewise(self.edges, series)

    def mirrored(self) -> Piecewise:
        """The function of ``-x``."""
        signs = (-1.0) ** np.arange(len(self.coefficients))
        return Piecewise(-self.edges[::-1], signs[:, None] * self.coefficients[:, ::-1])

    def correlate(self, other: Piecewise, shifts: Any, *, upto: float = np.inf) -> Vector:
        """``∫ self(z) other(shift + z) dz`` for each shift, over ``z <= upto`` on both's panels."""
        flat = np.ravel(shifts)
        step = max(_BATCH // (self.edges.size + other.edges.size), 1)
        parts = [
            self._correlate(other, flat[k : k + step], upto) for k in range(0, flat.size, step)
        ]
        return np.concatenate([np.empty(0), *parts]).reshape(np.shape(shifts))

    def _correlate(self, other: Piecewise, shifts: Vector, upto: float) -> Any:
        moved = other.edges - shifts[:, None]
        cuts = np.hstack([np.broadcast_to(self.edges, (shifts.size, self.edges.size)), moved])
        low = np.maximum(moved[:, :1], self.edges[0])
        high = np.minimum(moved[:, -1:], min(self.end, upto))
        cuts = np.sort(cuts, axis=1).clip(low, np.maximum(low, high))
        row, column = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
        left, right = cuts[row, column], cuts[row, column + 1]
        z, middle = _points(left, right, _GAUSS_NODES), (left + right) / 2
        values = self._on(self.panel(middle), z)
        values *= other._on(other.panel(middle + shifts[row]), z + shifts[row])
        return np.bincount(row, _GAUSS_WEIGHTS @ values * (right - left) / 2, shifts.size)


def _tails(coefficients: Vector) -> Vector:
    return np.abs(coefficients[-2:]).sum(axis=0)


class Antiderivative:
    """Integrals of ``function`` from ``edges[0]`` to points up to ``edges[-1]``.

    A panel is halved until its last coefficients are below ``atol`` plus ``rtol`` of the
    integral up to its end. They are also the error, which is an estimate.
    """

    def __init__(self, function: Function, edges: Vector, rtol: float, atol: float = 0.0) -> None:
        series, errors = _integrals(function, edges[:-1], edges[1:])
        most = edges.size + _MOST_ADDED
        for _ in range(_MOST_HALVINGS):
            left, right = edges[:-1], edges[1:]
            rough = errors > atol + rtol * np.cumsum(np.abs(series.sum(axis=0)))
            rough &= right - left > 8 * np.spacing(right)
            if not rough.any() or left.size > most:
                break
            copies = np.repeat(np.arange(left.size), 1 + rough)
            edges, fresh = np.union1d(edges, (left + right)[rough] / 2), rough[copies]
            series, errors = series[:, copies], errors[copies]
            halves = edges[:-1][fresh], edges[1:][fresh]
            series[:, fresh], errors[fresh] = _integrals(function, *halves)
        self._within = Piecewise(edges, series)
        self._before, self._errors = np.append(0, np.cumsum(series.sum(axis=0))), np.cumsum(errors)

    def __call__(self, points: Vector) -> tuple[Vector, Vector]:
        """The integrals up to ``points``, and their errors."""
        edges = self._within.edges
        panel = np.searchsorted(edges[1:-1], points)
        within = np.where(points > edges[panel], self._within._on(panel, points), 0.0)
        return self._before[panel] + within, self._errors[panel]


def _integrals(function: Function, left: Vector, right: Vector) -> tuple[Any, Vector]:
    """For each panel, a column of Chebyshev coefficients of the integral, and its error."""
    points = _points(left, right, _INSIDE)
    series = _FROM_INSIDE @ function(points.ravel()).reshape(points.shape) * ((right - left) / 2)
    return chebyshev.chebint(series, lbnd=-1), 2 * np.abs(series[-3:]).sum(axis=0)
