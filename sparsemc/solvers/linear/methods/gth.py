"""Sparse elimination without subtraction (GTH), class by class and with unlimited exponents.

Eliminating state ``k`` sends each rate into ``k`` on along ``k``'s jump probabilities. The pivot
is the sum of the rates that leave ``k``, never a difference, so every quantity keeps its relative
accuracy however ill-conditioned the chain is.

The bound. A step changes the entries of the ``c`` rows that lead to ``k`` by at most 4 roundings
each. By the matrix-tree theorem, each entry of the solution is a ratio of sums of products that
take at most one factor from each row, so it changes by at most ``8 c`` roundings. Substitution
adds a rounding for each entry of a factor and a few for each state; normalising a law doubles
that part. A class thus adds ``10 nnz(L) + nnz(U) + 9 n`` roundings, 3 for each transition that
leaves it, and twice the error of each leak. Relative errors add along a path through classes.

References
----------
Grassmann, Taksar and Heyman (1985), Regenerative analysis and steady state distributions for
Markov chains, Oper. Res. 33(5). O'Cinneide (1993), Entrywise perturbation theory and error
analysis for Markov chains, Numer. Math. 65.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sparsemc.core import memory
from sparsemc.core.classes import Partition
from sparsemc.core.request import Request
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.kernels.linear import gth
from sparsemc.kernels.runtime import jit
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.linear.methods.ordering import plan_elimination

#: A class is cheap if eliminating it costs no more than some 50 products, or a millisecond.
_CHEAP_PER_ENTRY, _CHEAP_ANYWAY = 50, 1e6
#: The most steps that are spent where nothing else has worked: about a minute.
MOST_STEPS = 5e10
_STEPS_PER_CALL = 10**8
_BYTES_PER_ENTRY = 16


def cheap(classes: Partition) -> Mask:
    """The classes that are small or banded enough for elimination to be the fastest method."""
    return classes.steps <= _CHEAP_PER_ENTRY * classes.entries + _CHEAP_ANYWAY


def eliminate_if_feasible(
    rates: SparseRates, classes: Partition, request: Request
) -> Elimination | None:
    """Factor in a fill-reducing order, unless that would take too long or not fit."""
    if cheap(classes).all():
        return Elimination(rates, classes, request)
    plan = plan_elimination(rates, classes, MOST_STEPS, insist=request.method == "gth")
    if plan is None or not memory.fits(2 * _BYTES_PER_ENTRY * plan.entries):
        return None
    order = plan.order[np.argsort(classes.label[plan.order], kind="stable")]
    return Elimination(rates, replace(classes, order=order), request, plan.steps)


class Elimination:
    """The factors of ``-Q``, with the states of each class eliminated in ``classes.order``."""

    def __init__(
        self, rates: SparseRates, classes: Partition, request: Request, steps: float = 0
    ) -> None:
        self._order, self._starts = classes.order, classes.starts
        self._rates = rates.among(self._order)
        self._factor(classes, request, steps or float(classes.steps.sum()))
        own = np.empty(classes.count)
        indptr, indices, _ = self._rates.rows
        per_leak = 2 * self._rates.exit_rounding / UNIT_ROUNDOFF
        rows, middle, leak = *self._factors[:2], self._rates.leak
        gth.count_roundings(indptr, indices, leak, self._starts, rows, middle, per_leak, own)
        self._own = own * UNIT_ROUNDOFF

    def _factor(self, classes: Partition, request: Request, steps: float) -> None:
        n, sizes = self._rates.n, classes.sizes
        widest = int(sizes.max())
        rows, middle = np.zeros(n + 1, np.int64), np.zeros(n, np.int64)
        room = widest + 2 * int(classes.entries.sum(where=sizes > 1))
        stored: list[Any] = [np.empty(room, np.uint32), np.empty(room), np.empty(room, np.int32)]
        ends: tuple[Any, ...] = np.zeros((n, 2)), np.zeros((n, 2), np.int32)
        work: tuple[Any, ...] = np.zeros(widest), *np.zeros((3, widest), np.int64)
        given: tuple[Any, ...] = (
            *self._rates.rows,
            self._rates.leak,
            np.repeat(self._starts[:-1], sizes),
        )
        eliminate = gth.eliminate.sized(max(steps, jit.linear_work(given)))
        row = done = 0
        while row < n:
            if rows[row] + widest > room:
                room = 2 * room
                stored = [np.concatenate([array, np.empty_like(array)]) for array in stored]
            arguments: Any = (*given, rows, middle, *stored, *ends, *work, row, _STEPS_PER_CALL)
            row, taken = eliminate(*arguments)
            done += taken
            if row < n:
                request.report(0.9 * min(done / (steps + 1), row / n))
        self._factors: tuple[Any, ...] = (
            rows,
            middle,
            *(array[: rows[n]] for array in stored),
            *ends,
        )

    def solve(self, b: Vector, *, forward: bool) -> tuple[Vector, Vector]:
        """``x`` with ``-Q x = b`` or ``-x Q = b`` for ``b >= 0``, and a bound on each error."""
        x, relative = b[self._order], np.zeros(b.size)
        substitute = gth.solve_forward if forward else gth.solve_backward
        powers = np.zeros(b.size, np.int32)
        given: Any = (
            *self._rates.rows,
            self._starts,
            *self._factors,
            self._own,
            x,
            powers,
            relative,
        )
        substitute(*given)
        value, error = np.empty(b.size), np.empty(b.size)
        value[self._order] = x
        # The counts are first-order. They stay far below 1e-3, where this covers the rest.
        error[self._order] = 1.01 * relative * x + SMALLEST
        return value, error

    def laws(self) -> tuple[Vector, Vector]:
        """The stationary law of each closed class, 0 elsewhere, and a bound on each error."""
        return self.solve(np.zeros(self._rates.n), forward=True)

    def approximate(self, b: Vector, *, forward: bool) -> Vector:
        """The solution for ``b`` of any sign, without a bound."""
        x = self.solve(np.maximum(b, 0.0), forward=forward)[0]
        return x - self.solve(np.maximum(-b, 0.0), forward=forward)[0] if b.min() < 0 else x
