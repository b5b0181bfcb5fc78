"""The interface through which every solver sees a chain.

``Rates`` stands for a sub-generator ``Q = R - diag(exit)``. ``R`` holds the nonnegative rates
between different states, and ``exit = R 1 + leak``, where ``leak`` is the rate of leaving the
states altogether. A DTMC is the same thing with ``Q = P - I``.

A subclass supplies ``combine``; the rest has defaults that use products alone. So a solver that
keeps to this interface serves stored, matrix-free and distributed chains alike. Vectors hold the
states of this process only, so whatever a solver sums or compares over states passes through
``total`` or ``largest``.

Any rates can be restricted to ``MaskedRates`` and assembled into ``SparseRates``, so these two
kinds are part of the interface.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rows import Cut, Rows
from sparsemc.core.state_map import StateMap
from sparsemc.errors import ModelError
from sparsemc.kernels import csr, reshape
from sparsemc.kernels.compensated import two_sum
from sparsemc.kernels.graphs import graph, layers
from sparsemc.kernels.runtime import jit, thread_pool
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.pickles import Stored

#: Each thread of a transposition needs a counter for every state, so it must have much to do.
_MOST_PARTS, _WORK_PER_PART = 4, 4_000_000


class Rates(Stored, ABC):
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


class Part(StateMap):
    """A restriction to some states, with the rates among them.

    Where ``states`` is ``None``, the others stay on as padding.
    """

    def __init__(self, rates: Rates, keep: Mask, states: Indices | None) -> None:
        super().__init__(keep, states)
        self.rates = rates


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


class SparseRates(Rates):
    """Stored rates: positive, off the diagonal and without duplicates.

    Linear solves take ``leak + leak_low`` as the exact leak. A huge mean time would otherwise
    magnify the rounding of the leak past any tolerance.
    """

    #: The error of ``leak + leak_low`` is at most this share of ``abs(leak) + _shift``.
    _leak_rounding = 0.0
    _shift = 0.0
    #: The ``work`` of the rates that these were cut from.
    whole_work = 0

    def __init__(
        self,
        rows: Rows | Cut,
        exit: Vector,
        leak: Vector | None = None,
        exit_rounding: float = 2 * UNIT_ROUNDOFF,
        leak_low: Vector | None = None,
    ) -> None:
        self._source = rows
        self.exit = exit
        self.leak = np.zeros(exit.size) if leak is None else leak
        self.leak_low = leak_low
        self.exit_rounding = exit_rounding
        self.work = (rows.size if isinstance(rows, Cut) else rows.data.size) + exit.size
        self.whole_work = self.work

    @property
    def rows(self) -> Rows:
        """``R``. A cut is copied only now, since sweeps get by with its triangles."""
        source = self._source
        if isinstance(source, Cut):
            self._source = source = source.rows()
        return source

    def __getstate__(self) -> dict[str, Any]:
        cached = {"columns", "_sources", "matrix", "_transposed_matrix"}
        kept = {name: value for name, value in vars(self).items() if name not in cached}
        return {**kept, "_source": self.rows}

    @cached_property
    def columns(self) -> Rows:
        """The rows of the transpose."""
        return self._transposed(np.empty_like(self.rows.data))

    @cached_property
    def _sources(self) -> Rows:
        """The pattern of the transpose, which is all that a backward search needs."""
        return self.columns if "columns" in vars(self) else self._transposed(np.empty(0))

    def _transposed(self, data: Vector) -> Rows:
        indptr, indices = np.empty(self.n + 1, np.uint32), np.empty_like(self.rows.indices)
        parts = min(thread_pool.pool.threads, 1 + self.work // _WORK_PER_PART, _MOST_PARTS)
        cursors = np.zeros((parts, self.n), np.uint32)
        thread_pool.run(
            reshape.transpose, parts, *self.rows, cursors, indptr, indices, data, phases=3
        )
        return Rows(indptr, indices, data)

    def pattern(self, *, forward: bool) -> Rows:
        """``oriented``, whose rates may be left out."""
        return self._sources if forward else self.rows

    def oriented(self, *, forward: bool) -> Rows:
        """The matrix whose product with a column is ``x R`` (``forward``) or ``R x``."""
        return self.columns if forward else self.rows

    @cached_property
    def matrix(self) -> sp.csr_array:
        """``R`` for SciPy. It shares the arrays, so it must not be changed."""
        return self.rows.tocsr()

    @cached_property
    def _transposed_matrix(self) -> sp.csc_array:
        return self.matrix.T

    @cached_property
    def _longest_row(self) -> int:
        return int(np.diff(self.rows.indptr).max(initial=0))

    @cached_property
    def _longest_column(self) -> int:
        return int(np.diff(self._sources.indptr).max(initial=0))

    def combine(
        self, x: Vector, scale: float, diagonal: Vector | None, out: Vector, *, forward: bool
    ) -> None:
        if self.work <= jit.SMALL_ARRAY:  # SciPy is as fast here, and needs no compiler.
            np.multiply((self._transposed_matrix if forward else self.matrix) @ x, scale, out=out)
            if diagonal is not None:
                out += diagonal * x
        else:
            self.oriented(forward=forward).combined(x, scale, diagonal, out)

    def flow(self, x: Vector, *, forward: bool) -> Vector:
        if forward and "columns" not in vars(self):  # One product does not earn a transpose.
            return self._transposed_matrix @ x
        return super().flow(x, forward=forward)

    def rounding(self, *, forward: bool) -> float:
        return ((self._longest_column if forward else self._longest_row) + 3) * UNIT_ROUNDOFF

    def residual(
        self, b: Vector, high: Vector, low: Vector, *, forward: bool
    ) -> tuple[Vector, Vector]:
        value, slack = np.empty(self.n), np.empty(self.n)
        args = (*self.rows, self.leak, b, high, low)
        if forward:
            terms = self._longest_row + self._longest_column
            csr.forward_residual(*args, terms, value, np.empty(self.n), slack)
        else:
            thread_pool.run(
                csr.residual, thread_pool.row_tasks(self.n), *args, value, slack, work=4 * self.work
            )
        if self.leak_low is not None:
            at = np.flatnonzero((self.leak != 0) | (self.leak_low != 0))
            term = self.leak_low[at] * high[at]
            value[at] -= term
            size = (np.abs(self.leak[at]) + self._shift) * np.abs(high[at])
            slack[at] += (
                UNIT_ROUNDOFF * (np.abs(value[at]) + 4 * np.abs(term)) + self._leak_rounding * size
            )
        return value, slack

    def reachable(self, sources: Mask, *, forward: bool, through: Mask | None = None) -> Mask:
        seen = sources.copy()
        order = np.empty(self.n, np.uint32)
        if forward:
            passable = np.ones(self.n, bool) if through is None else np.array(through)
            graph.search(self.rows.indptr, self.rows.indices, passable, seen, order)
            return seen
        # Backwards, a state outside ``through`` is entered but not passed, and then taken out.
        passable = np.ones(self.n, bool) if through is None else through | sources
        graph.search(self._sources.indptr, self._sources.indices, passable, seen, order)
        return seen & passable

    def nearest_first(self, targets: Mask) -> Indices:
        """The states that lead to ``targets``, by the number of jumps that they need."""
        return self.layered(targets)[0]

    def layered(self, targets: Mask) -> tuple[Indices, Indices]:
        """``nearest_first``, and the layer of each state as ``layers.peel`` numbers them."""
        order, layer = np.empty(self.n + 1, np.uint32), targets.astype(np.uint8)
        count = layers.peel(self._sources.indptr, self._sources.indices, layer, order)
        return order[:count], layer

    def restrict(self, keep: Mask) -> Part:
        if keep.all():
            return Part(self, keep, None)
        states = np.flatnonzero(keep).astype(np.uint32)
        return Part(self.among(states), keep, states)

    def among(self, states: Indices) -> SparseRates:
        """The rates among ``states`` (uint32), numbered in that order; the rest become leak.

        Rows stay sorted only if ``states`` is.
        """
        low = np.zeros(states.size) if self.leak_low is None else self.leak_low[states]
        leak = self.leak[states] if self.leak.any() else np.zeros(states.size)
        cut = Cut(self.rows, states, leak, low)
        return self._derived(cut, self.exit.take(states), cut.leak, low, self._longest_row + 2)

    def as_cut(self, *, forward: bool) -> Cut:
        """``oriented`` as a cut, which may spare making it."""
        if isinstance(self._source, Cut) and not forward:
            return self._source
        every, unused = np.arange(self.n, dtype=np.uint32), np.zeros(self.n)
        return Cut(self.oriented(forward=forward), every, unused, unused)

    def isolating(self, padding: Mask, exit: Vector) -> SparseRates:
        """These rates with the states ``padding`` cut off, each leaking at its ``exit``."""
        states = np.flatnonzero(~padding).astype(np.uint32)
        rest = self.among(states)
        counts, leak, low = np.zeros(self.n, np.uint32), exit.copy(), np.zeros(self.n)
        counts[states], leak[states], low[states] = (
            np.diff(rest.rows.indptr),
            rest.leak,
            rest.leak_low,
        )
        rows = Rows(Rows.sized(counts).indptr, states[rest.rows.indices], rest.rows.data)
        return rest._derived(rows, np.where(padding, exit, self.exit), leak, low, 0)

    def shifted(self, rate: float) -> SparseRates:
        """``Q + rate * I``, whose leak may be negative. Only its residuals can be trusted."""
        leak, low = two_sum(self.leak, -rate)  # type: ignore[arg-type]
        low = low if self.leak_low is None else low + self.leak_low  # type: ignore[assignment]
        rates = self._derived(self.rows, self.exit - rate, leak, low, 2)
        rates._shift += rate
        return rates

    def _derived(
        self, rows: Rows | Cut, exit: Vector, leak: Any, low: Any, terms: int
    ) -> SparseRates:
        """Rates whose leak is this one's plus a compensated sum of so many ``terms``."""
        rates = SparseRates(rows, exit, leak, self.exit_rounding + 2 * UNIT_ROUNDOFF, low)
        rates._leak_rounding = self._leak_rounding + 2 * (terms * UNIT_ROUNDOFF) ** 2
        rates._shift, rates.whole_work = self._shift, self.whole_work
        return rates

    def assembled(self) -> SparseRates:
        return self
