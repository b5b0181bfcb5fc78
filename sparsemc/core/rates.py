"""The interface through which every solver sees a chain.

``Rates`` stands for a sub-generator ``Q = R - diag(exit)``. ``R`` holds the nonnegative rates
between different states, and ``exit = R 1 + leak``, where ``leak`` is the rate of leaving the
states altogether. A DTMC is the same thing with ``Q = P - I``.

A subclass supplies ``combine``; the rest has defaults that use products alone. So a solver that
keeps to this interface serves stored, matrix-free and distributed chains alike. Vectors hold the
states of this process only, so whatever a solver sums or compares over states passes through
``total`` or ``largest``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF

if TYPE_CHECKING:
    from sparsemc.core.sparse_rates import SparseRates


class Rates(ABC):
    """A sub-generator on ``n`` states.

    Attributes
    ----------
    exit, leak
        As in the module's docstring. Neither may be changed.
    exit_rounding
        A bound on the relative error of each entry of ``exit`` and of ``leak``.
    work
        The multiplications of one product, the same on every process.
    live
        ``None``, or the states that count. The others are padding: no rate leads to or from
        them, they leak, and vectors are 0 there.
    """

    exit: Vector
    leak: Vector
    exit_rounding: float
    work: int
    live: Mask | None = None
    #: What to tell a user who misses a tolerance because of the way these rates are held.
    advice = ""

    @property
    def n(self) -> int:
        return self.exit.size

    @abstractmethod
    def combine(
        self, x: Vector, scale: float, diagonal: Vector | None, out: Vector, *, forward: bool
    ) -> None:
        """``out = scale * (x R if forward else R x) + diagonal * x``. ``out`` is not ``x``."""

    @abstractmethod
    def rounding(self, *, forward: bool) -> float:
        """The error of an entry of ``combine``, over the sum of its terms' absolute values."""

    def flow(self, x: Vector, *, forward: bool) -> Vector:
        """``x R`` or ``R x``, as a new vector."""
        out = np.empty(self.n)
        self.combine(x, 1.0, None, out, forward=forward)
        return out

    def residual(
        self, b: Vector, high: Vector, low: Vector, *, forward: bool
    ) -> tuple[Vector, Vector]:
        """``b + x Q`` or ``b + Q x`` for ``x = high + low``, and a bound on its error.

        ``abs(low)`` is at most ``UNIT_ROUNDOFF * abs(high)``. This default works in plain doubles.
        """
        value = np.empty(self.n)
        self.combine(high, 1.0, -self.exit, value, forward=forward)
        value += b
        slack = np.empty(self.n)
        self.combine(np.abs(high), 1.0, self.exit, slack, forward=forward)
        slack *= 1.01 * (self.rounding(forward=forward) + self.exit_rounding + UNIT_ROUNDOFF)
        slack += (
            UNIT_ROUNDOFF * np.abs(value)
            + self.rounding(forward=forward) / UNIT_ROUNDOFF * SMALLEST
        )
        return value, slack

    def reachable(self, sources: Mask, *, forward: bool, through: Mask | None = None) -> Mask:
        """``sources`` and the states that they lead to, or (not ``forward``) that lead to them.

        Only the transitions out of states in ``through`` count.
        """
        *_, seen = self._search(partial(self.flow, forward=forward), sources, forward, through)
        return seen

    def _search(
        self, step: Callable[[Vector], Vector], sources: Mask, forward: bool, through: Mask | None
    ) -> Iterator[Mask]:
        """Breadth first, where ``step`` is positive exactly at the neighbours of its argument.

        One mask of the states seen so far is yielded, at the start and after each step.
        """
        seen, front = sources.copy(), sources
        yield seen
        while self.largest(front.any()):
            if forward and through is not None:
                front = front & through
            front = (step(front.astype(float)) > 0) & ~seen
            if not forward and through is not None:
                front &= through
            seen |= front
            yield seen

    def restrict(self, keep: Mask) -> Part:
        """The rates among the states ``keep``. Transitions to the others become leak."""
        return Part(MaskedRates(self, keep), keep, None)

    def assembled(self) -> SparseRates:
        """The same rates, stored. A ``ModelError`` says why where that cannot be."""
        raise ModelError(
            "This needs the entries of the matrix, and the operator gives only products. "
            "Pass a sparse matrix instead, or give the operator a tocsr() method."
        )

    def preconditioners(self, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
        """Maps near the inverse of ``-Q`` that use the structure, the cheapest first.

        Where ``Q`` is singular, they are near the inverse of a slightly leaking ``-Q``.
        """
        return iter(())

    def total(self, local: Any) -> Any:
        """The sum of a number or small array over all processes."""
        return local

    def largest(self, local: Any) -> Any:
        """The greatest of a number or small array over all processes."""
        return local

    def count_before(self, local: int) -> int:
        """The sum of a count over the processes that hold earlier states."""
        return 0

    def single(self, score: Vector) -> Mask:
        """A mask of one state over all processes, where ``score`` is greatest."""
        mask = np.zeros(self.n, bool)
        mask[np.argmax(score)] = True
        return mask


@dataclass(frozen=True)
class Part:
    """Rates on some of the states, with the maps between the two kinds of vector."""

    rates: Rates
    keep: Mask
    #: The old number of each new state, or ``None`` where the others stay on as padding.
    states: Indices | None

    def take(self, whole: Any) -> Any:
        """A vector or mask on all states, cut to this part."""
        if self.states is None:
            return np.where(self.keep, whole, whole.dtype.type(0))
        return whole[self.states]

    def put(self, part: Any, whole: Any) -> Any:
        """Write a vector on this part into ``whole``, and return that."""
        if self.states is None:
            np.copyto(whole, part, where=self.keep)
        else:
            whole[self.states] = part
        return whole


class MaskedRates(Rates):
    """A restriction that is applied through the products of the whole."""

    def __init__(self, whole: Rates, keep: Mask) -> None:
        self._whole = whole
        self.live = keep if whole.live is None else keep & whole.live
        self._padding = ~self.live
        self.work = whole.work
        # Padding leaks as fast as the fastest live state, which disturbs no solver's scaling.
        jump_rate = self.largest(whole.exit.max(initial=0.0, where=self.live)) or 1.0
        self.exit = np.where(self.live, whole.exit, jump_rate)
        self.leak = whole.flow(self._padding.astype(float), forward=False)
        self.leak += whole.leak
        self.leak[self._padding] = jump_rate
        self.exit_rounding = max(whole.exit_rounding, whole.rounding(forward=False)) + UNIT_ROUNDOFF

    def combine(
        self, x: Vector, scale: float, diagonal: Vector | None, out: Vector, *, forward: bool
    ) -> None:
        self._whole.combine(x, scale, diagonal, out, forward=forward)
        np.copyto(out, 0.0, where=self._padding)

    def rounding(self, *, forward: bool) -> float:
        return self._whole.rounding(forward=forward)

    def residual(
        self, b: Vector, high: Vector, low: Vector, *, forward: bool
    ) -> tuple[Vector, Vector]:
        value, slack = self._whole.residual(b, high, low, forward=forward)
        value[self._padding] = slack[self._padding] = 0.0
        return value, slack

    def reachable(self, sources: Mask, *, forward: bool, through: Mask | None = None) -> Mask:
        live = ~self._padding
        through = live if through is None else through & live
        found = self._whole.reachable(sources & live, forward=forward, through=through)
        return (found & live) | sources

    def restrict(self, keep: Mask) -> Part:
        keep = keep & ~self._padding
        return Part(MaskedRates(self._whole, keep), keep, None)

    def preconditioners(self, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
        def masked(inner: Callable[[Vector], Vector], x: Vector) -> Vector:
            return np.where(self._padding, 0.0, inner(x))

        return (partial(masked, inner) for inner in self._whole.preconditioners(forward=forward))

    def total(self, local: Any) -> Any:
        return self._whole.total(local)

    def largest(self, local: Any) -> Any:
        return self._whole.largest(local)

    def count_before(self, local: int) -> int:
        return self._whole.count_before(local)

    def assembled(self) -> SparseRates:
        return self._whole.assembled().isolating(self._padding, self.exit)

    def single(self, score: Vector) -> Mask:
        return self._whole.single(np.where(self._padding, -np.inf, score))
