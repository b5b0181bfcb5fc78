"""``Rates`` whose states are shared out among the ranks. The engine's solvers run on them as is."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from sparsemc.core.operators.products import Rounding
from sparsemc.core.operators.structured_rates import finish_product, twofold_residual
from sparsemc.core.rates import MaskedRates, Part, Rates, SparseRates
from sparsemc.distributed.world import Shares, world
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Mask, Vector


class SharedRates(Rates):
    """Rates without a leak. Every method but ``rounding`` is collective."""

    def __init__(self, shares: Shares) -> None:
        self.shares = shares
        self.leak = np.zeros(len(shares.own))

    @abstractmethod
    def multiply(self, x: Vector, out: Vector, *, forward: bool) -> None:
        """``out = x R`` or ``R x``, for contiguous vectors."""

    @abstractmethod
    def multiply_twofold(self, x: Vector, *, forward: bool) -> Vector:
        """The same for a row of high and a row of low parts, in twice the working precision."""

    @abstractmethod
    def twofold_rounding(self, *, forward: bool) -> Rounding:
        """The bounds of this rank's part of ``multiply_twofold``."""

    @abstractmethod
    def inverses(self, part: Rates, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
        """The ``preconditioners`` of ``part``, which is these rates on its live states."""

    def combine(
        self, x: Vector, scale: float, diagonal: Vector | None, out: Vector, *, forward: bool
    ) -> None:
        self.multiply(np.require(x, np.float64, ("C", "W")), out, forward=forward)
        finish_product(x, scale, diagonal, out)

    def summed_exit(self) -> Vector:
        """The row sums, as a row of high and a row of low parts."""
        ones = np.zeros((2, self.leak.size))
        ones[0] = 1.0
        return self.multiply_twofold(ones, forward=False)

    @cached_property
    def _twofold_exit(self) -> Vector:
        return self.summed_exit()

    def residual(
        self, b: Vector, high: Vector, low: Vector, *, forward: bool
    ) -> tuple[Vector, Vector]:
        x, magnitude = np.stack([high, low]), self.flow(np.abs(high), forward=forward)
        flow = self.multiply_twofold(x, forward=forward)
        bounds = [self.twofold_rounding(forward=side) for side in (False, forward)]
        return twofold_residual(b, x, flow, self._twofold_exit, magnitude, bounds)

    def restrict(self, keep: Mask) -> Part:
        return Part(_SharedPart(self, keep), keep, None)

    def preconditioners(self, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
        return self.inverses(self, forward=forward)

    def assembled(self) -> SparseRates:
        raise ModelError("This needs the whole matrix in one process. Solve it on one machine.")

    def total(self, local: Any) -> Any:
        return world().total(local)

    def largest(self, local: Any) -> Any:
        return world().largest(local)

    def count_before(self, local: int) -> int:
        return world().count_before(local)

    def single(self, score: Vector) -> Mask:
        mask, offer = np.zeros(self.n, bool), (False, 0.0, 0)
        if self.n:
            at = int(np.argmax(score))
            offer = (True, float(np.nan_to_num(score[at], nan=np.inf)), -world().rank)
        if self.largest(offer) == offer:
            mask[at] = True
        return mask


class _SharedPart(MaskedRates):
    """A restriction with preconditioners of its own, where the engine's borrows the whole's."""

    _whole: SharedRates

    def restrict(self, keep: Mask) -> Part:
        return self._whole.restrict(keep & ~self._padding)

    def preconditioners(self, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
        return self._whole.inverses(self, forward=forward)
