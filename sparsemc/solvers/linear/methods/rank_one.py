"""The term ``ones * border`` that turns a pinned chain's matrix into that of the whole."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.numerics.arrays import Vector


class RankOne:
    """The term acts on columns, or (``forward``) on rows, as ``amount(x) * column()``."""

    def __init__(self, rates: Rates, border: Vector, *, forward: bool) -> None:
        self._rates, self._forward = rates, forward
        self._at = np.flatnonzero(border != 0)
        self._values = border[self._at]

    def amount(self, x: Vector) -> float:
        return self._rates.total(x.sum() if self._forward else (self._values * x[self._at]).sum())

    def column(self) -> Vector:
        column = np.zeros(self._rates.n)
        self.add(1.0, column)
        return column

    def add(self, amount: float, out: Vector) -> None:
        """Add so many columns to ``out``."""
        if self._forward:
            out[self._at] += amount * self._values
        elif self._rates.live is None:
            out += amount
        else:
            np.add(out, amount, out=out, where=self._rates.live)

    def corrected(self, apply: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        """An inverse of the matrix with this term, from one without it (Sherman-Morrison)."""
        response = apply(self.column())
        response /= 1.0 + self.amount(response)

        def inverse(b: Vector) -> Vector:
            x = apply(b)
            x -= self.amount(x) * response
            return x

        return inverse
