"""The small system of shift-invert Krylov, solved by polynomials whose defect can be bounded.

On each piece of time, ``H z' = (H - I) z / g`` is solved by the discontinuous Galerkin method in
Legendre polynomials, which damps fast modes and never inverts ``H``. Nothing rests on its
accuracy: the jump at the start and the defect's coefficients are computed afterwards, and
``abs(P[k])`` has a mean of at most ``1 / sqrt(2 k + 1)``.

All vectors here are coordinates in the Arnoldi basis, of which ``y = Hbar z`` is the solution.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

_TERMS = 11
_K = np.arange(_TERMS)
_AT_START = (-1.0) ** _K
_MEAN_SIZE = 1 / np.sqrt(2 * _K + 1)
#: The integral of ``P[k] P[j]'`` over [-1, 1].
_OVERLAP = 2.0 * ((_K[:, np.newaxis] < _K) & ((_K[:, np.newaxis] + _K) % 2 == 1))
#: Maps coefficients to those of the derivative, on a piece of length 1.
_DERIVATIVE = (2 * _K + 1)[:, np.newaxis] * _OVERLAP
#: A piece is at most this much longer or shorter than the one before.
_MOST_GROWTH = 2.0
#: What the small solve leaves of the defect, relative to the solution.
_NOISE = 2000 * UNIT_ROUNDOFF


@dataclass(frozen=True)
class Piece:
    """``y`` over ``span``, and the three parts of the error that it adds, in norm."""

    coefficients: Any
    span: float
    #: A shorter piece would lessen the first part, and only another space the second.
    of_polynomial: float
    of_space: float
    rounding: float
    #: As much of the first two parts may be mere rounding in the small solve.
    noise: float

    @property
    def final(self) -> Vector:
        return self.coefficients.sum(axis=0)

    @property
    def size(self) -> Vector:
        """A bound on each coordinate, to which ``evaluation_rounding`` refers."""
        return (1 + _K) ** 2 @ np.abs(self.coefficients)

    @property
    def evaluation_rounding(self) -> float:
        return (self.coefficients.shape[1] + 2 * _TERMS) * UNIT_ROUNDOFF

    def at(self, offsets: Vector) -> Any:
        return legendre.legvander(2 * offsets / self.span - 1, _TERMS - 1) @ self.coefficients

    def integral(self, offsets: Vector) -> Any:
        """The integrals up to ``offsets``."""
        x = 2 * offsets / self.span - 1
        values = legendre.legvander(x, _TERMS)
        rises = (values[:, 2:] - values[:, :-2]) / (2 * _K[1:] + 1)
        return self.span / 2 * np.column_stack([x + 1, rises]) @ self.coefficients

    def growth(self, allowed: float) -> float:
        """The factor from this span to one whose polynomial errs by a little under ``allowed``."""
        room = allowed / max(self.of_polynomial - self.noise, allowed * UNIT_ROUNDOFF, 1e-320)
        factor = room ** (1 / _TERMS) * (1.0 if room > 1 else 0.7)
        return min(max(factor, 1 / _MOST_GROWTH), _MOST_GROWTH) if room >= 0 else 1 / _MOST_GROWTH


@dataclass(frozen=True)
class Projection:
    """An Arnoldi relation for ``inv(I - shift Q)``.

    ``norms`` are those of the basis vectors, and ``residuals`` those of the solves.
    """

    hessenberg: Any
    norms: Vector
    shift: float
    residuals: Sequence[float]

    def piece(self, state: Vector, span: float) -> Piece:
        """Carry on from ``y = state``."""
        m, steps = self.hessenberg.shape[1], span / self.shift
        z = self._solve(state[:m], steps)
        y = z @ self.hessenberg.T
        defect = _DERIVATIVE @ y - steps * y
        defect[:, :m] += steps * z
        parts = (_MEAN_SIZE @ np.abs(defect) + np.abs(_AT_START @ y - state)) * self.norms
        # Each product with Hbar is rounded, here and in Arnoldi's process (twice).
        sizes = np.abs(z) @ (self.norms @ np.abs(self.hessenberg) + self.norms[:m])
        weights = _MEAN_SIZE @ _DERIVATIVE + steps * _MEAN_SIZE + 3
        rounding = (3 * m + _TERMS + 12) * UNIT_ROUNDOFF * weights @ sizes
        rounding += steps * _MEAN_SIZE @ np.abs(z) @ np.asarray(self.residuals)
        noise = _NOISE * float(np.abs(state) @ self.norms) * (1 + steps / _TERMS**2)
        return Piece(y, span, 1.01 * parts[:m].sum(), 1.01 * parts[m], 1.01 * rounding, noise)

    def _solve(self, state: Vector, steps: float) -> Any:
        """Solve ``(N - steps I) z H' + steps z = source state``, row by row in Schur form."""
        from scipy.linalg.lapack import zgesv

        triangle, unitary, source = _galerkin()
        H, shift = self.hessenberg[:-1].astype(complex), steps * np.eye(state.size)
        z, y = np.zeros((2, _TERMS, state.size), complex)
        for k in range(_TERMS - 1, -1, -1):
            known = source[k] * state - triangle[k] @ y
            # Where this is singular, the defect gets the piece refused.
            z[k] = zgesv((triangle[k, k] - steps) * H + shift, known)[2]
            y[k] = H @ z[k]
        return (unitary @ z).real


@functools.cache
def _galerkin() -> tuple[Any, Any, Any]:
    """The Schur form of ``N``, the derivative with the jump at the start, and its source."""
    from scipy.linalg import schur

    source = (2 * _K + 1) * _AT_START
    triangle, unitary = schur(_DERIVATIVE + np.outer(source, _AT_START), output="complex")
    return triangle, unitary, unitary.conj().T @ source
