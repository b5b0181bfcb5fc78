"""Arnoldi's process, for any real or complex linear map."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Orthogonalisation is repeated where it left less than this share of a vector.
_CANCELLED = 0.3
#: Between these, a 2-norm has lost nothing to the range of its squares.
_LEAST_NORM, _MOST_NORM = 1e-140, 1e140


class Arnoldi:
    """An orthonormal basis ``V`` (in rows) with ``apply(V[j]) = H[: j + 2, j] @ V[: j + 2]``.

    The workspace is kept across restarts.
    """

    def __init__(self, n: int, most: int, dtype: Any = np.float64) -> None:
        self._basis = np.empty((min(most, n) + 1, n), dtype)
        self._hessenberg = np.zeros((len(self._basis), len(self._basis) - 1), dtype)
        self.size = 0
        #: Whether the space is invariant but for rounding, or has reached its greatest size.
        self.complete = False

    @property
    def basis(self) -> Any:
        return self._basis[: self.size + 1]

    @property
    def hessenberg(self) -> Any:
        return self._hessenberg[: self.size + 1, : self.size]

    def restart(self, vector: Any) -> float:
        """Begin again from ``vector``, and return its 2-norm. At 0, there is no basis."""
        self.size, self.complete = 0, False
        greatest = float(np.abs(vector).max())
        if not greatest > 1e-307:
            return 0.0
        np.divide(vector, greatest, out=self._basis[0])  # So that no square overflows.
        length = float(np.linalg.norm(self._basis[0]))
        self._basis[0] /= length
        return greatest * length

    def grow(self, apply: Callable[[Any], Any], size: int) -> None:
        """Extend the space to ``size`` dimensions, unless it is complete before."""
        while self.size < size and not self.complete:
            basis, new = self.basis, self._basis[self.size + 1]
            new[:] = apply(basis[-1])
            column = self._hessenberg[: self.size + 2, self.size]
            column[:] = 0.0
            length = whole = _norm(new)
            for _ in range(2):
                shares = (basis @ new.conj()).conj()
                new -= shares @ basis
                column[:-1] += shares
                before, length = length, _norm(new)
                if length > _CANCELLED * before:
                    break
            column[-1] = length
            new.view(np.float64)[:] /= length or 1.0  # A complex division may overflow.
            self.size += 1
            invariant = not length > 4 * UNIT_ROUNDOFF * whole
            self.complete = invariant or self.size + 1 == len(self._basis)


@np.errstate(over="ignore")
def _norm(vector: Any) -> float:
    """The 2-norm, also where squares overflow or underflow."""
    norm = float(np.linalg.norm(vector))
    if _LEAST_NORM < norm < _MOST_NORM:
        return norm
    sizes = np.abs(vector)
    greatest = float(sizes.max())
    return greatest * float(np.linalg.norm(sizes / greatest)) if 0 < greatest < np.inf else greatest
