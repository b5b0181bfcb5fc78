"""Rates from another tool's operator, which is known by its products and its diagonal."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sparsemc.core.operators.operator import Operator
from sparsemc.core.operators.structured_rates import stored
from sparsemc.core.rates import Rates, SparseRates
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: What the other tool's product is taken to err by, in roundings of its terms' absolute values.
#: That holds for any sum of up to so many terms, and for far longer ones summed in pairs.
ROUNDINGS = 256
#: The multiplications that a product is guessed to take for each state.
_WORK_PER_STATE = 16


class ForeignRates(Rates):
    """``R x`` is ``A x - diag(A) x``.

    That subtraction errs by a share of ``diag(A) x``, as a change in ``exit`` would, so
    ``exit_rounding`` covers it. Where ``x`` is 0 it is exact, which is all that a search needs.
    """

    def __init__(self, operator: Operator, loops: Vector, what: str, leak: Vector | None) -> None:
        self._operator, self._loops, self._what = operator, loops.copy(), what
        n = loops.size
        if operator._epsilon > 2 * UNIT_ROUNDOFF:
            self.advice = "The operator has less than double precision: pass its matrix instead."
        self._share = 1.01 * (ROUNDINGS + 4) * operator._epsilon / 2
        self.exit = operator.matvec(np.ones(n)) - loops
        moving = self._probe()
        self._stuck = np.flatnonzero(~moving)
        self.exit[self._stuck] = 0.0
        hidden = moving & (self.exit <= 4 * self._share * np.abs(loops))
        if hidden.any():
            i = int(np.argmax(hidden))
            raise ModelError(
                f"In row {i} of {what}, the diagonal entry {loops[i]:g} drowns the other rates. "
                "Pass the operator without its diagonal, or a sparse matrix."
            )
        self.leak = np.zeros(n) if leak is None else leak
        self.exit += self.leak
        ratio = float((np.abs(loops[moving]) / self.exit[moving]).max(initial=0.0))
        self.exit_rounding = self._share * (1 + 4 * ratio)
        self.work = _WORK_PER_STATE * n

    def allow(self, share: float) -> None:
        """Let the bounds cover rates that differ by ``share`` from those of the operator."""
        self._share += share
        self.exit_rounding += share

    def _probe(self) -> Mask:
        """Check the rates as far as products can, and find the states that have any."""
        moving = np.zeros(self.n, bool)
        for inside in _halves(self.n):
            flow = self._operator.matvec(inside.astype(float))
            bad = ~inside & ~((flow >= 0) & np.isfinite(flow))
            if bad.any():
                i = int(np.argmax(bad))
                raise ModelError(
                    f"Entries off the diagonal in row {i} of {self._what} sum to {flow[i]:g}. "
                    "Rates must be finite and cannot be negative; check the sign."
                )
            moving |= ~inside & (flow > 0)
        return moving

    @cached_property
    def _transposed(self) -> Operator:
        """The transpose, once it has been seen to be one."""
        x, y = np.random.default_rng(0).uniform(1, 2, (2, self.n))
        right, left = x @ self._operator.matvec(y), self._operator.rmatvec(x) @ y
        size = 4 * (self.exit.sum() + np.abs(self._loops).sum())
        if not abs(right - left) <= 2 * (self._share + self.n * UNIT_ROUNDOFF) * size:
            raise ModelError(
                f"The rmatvec() of {self._what} is not the transpose of its matvec(): x @ (A @ y) "
                f"is {right:.15g} and (x @ A) @ y is {left:.15g}. Correct one of them."
            )
        return self._operator.T

    def combine(
        self, x: Vector, scale: float, diagonal: Vector | None, out: Vector, *, forward: bool
    ) -> None:
        source = x
        if forward and self._stuck.size:  # Their self-loops would leave noise.
            source = x.copy()
            source[self._stuck] = 0.0
        out[:] = (self._transposed if forward else self._operator).matvec(source)
        out -= self._loops * source
        if not forward:
            out[self._stuck] = 0.0
        out *= scale
        if diagonal is not None:
            out += diagonal * x

    def rounding(self, *, forward: bool) -> float:
        return self._share

    def assembled(self) -> SparseRates:
        return self._assembled

    @cached_property
    def _assembled(self) -> SparseRates:
        return stored(self._operator._node, self.leak)


def _halves(n: int) -> Iterator[Mask]:
    """Sets of states, such that for any two states some set holds the first and not the second."""
    states = np.arange(n)
    for bit in range((n - 1).bit_length()):
        inside = (states >> bit & 1).astype(bool)
        yield inside
        yield ~inside
