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

from sparsemc.core.classes import Partition, as_one_class
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.kernels.linear import gth
from sparsemc.kernels.runtime import jit
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.linear.methods.ordering import affordable_elimination

#: A class is cheap if eliminating it costs no more than some 50 products, or a millisecond.
_CHEAP_PER_ENTRY, _CHEAP_ANYWAY = 50, 1e6
#: The most steps that are spent where nothing else has worked: about a minute.
MOST_STEPS = 5e10
_STEPS_PER_CALL = 10**8
#: The memory for an entry of the factors, whose storage grows by doubling.
_BYTES = 32


def cheap(classes: Partition) -> Mask:
    """The classes that are small or banded enough for elimination to be the fastest method."""
    return classes.steps <= _CHEAP_PER_ENTRY * classes.entries + _CHEAP_ANYWAY


def is_cheap(rates: SparseRates) -> bool:
    """Whether all the states, as one block in their given order, are ``cheap``."""
    return bool(cheap(as_one_class(rates)).all())


def eliminate_if_feasible(
    rates: SparseRates, classes: Partition, request: Request
) -> Elimination | None:
    """Factor in a fill-reducing order, unless that would take too long or not fit.

    In that case ``method="gth"`` is refused.
    """
    if cheap(classes).all():
        return Elimination(rates, classes, request)
    forced = request.method == "gth"
    plan = affordable_elimination(rates, classes, MOST_STEPS, _BYTES, request, forced=forced)
    if plan is None:
        return None
    order = plan.order[np.argsort(classes.label[plan.order], kind="stable")]
    return Elimination(rates, replace(classes, order=order), request, plan.steps)


class Elimination:
    """The factors of ``-Q``, with the states of each class eliminated in ``classes.order``.

    With ``coupled``, the transitions between classes are taken from those rates instead, and
    ``rates.leak`` is all that a class loses, whatever it passes on. ``roundings`` are added to the
    bound of each class.
    """

    def __init__(
        self,
        rates: SparseRates,
        classes: Partition,
        request: Request,
        steps: float = 0,
        *,
        coupled: SparseRates | None = None,
        roundings: Vector | float = 0.0,
    ) -> None:
        self._order, self._starts = classes.order, classes.starts
        rates = rates.among(self._order)
        self._rows = (rates if coupled is None else coupled.among(self._order)).rows
        self._factors = _factor(rates, classes, request, steps or float(classes.steps.sum()))
        own, per_leak = np.empty(classes.count), 2 * rates.exit_rounding / UNIT_ROUNDOFF
        indptr, indices, _ = rates.rows
        gth.count_roundings(indptr, indices, rates.leak, self._starts, self._factors, per_leak, own)
        self._own = (own + roundings) * UNIT_ROUNDOFF

    def solve(self, b: Vector, *, forward: bool) -> tuple[Vector, Vector]:
        """``x`` with ``-Q x = b`` or ``-x Q = b`` for ``b >= 0``, and a bound on each error."""
        x, _, relative = self.solve_scaled(b, 0, forward=forward)
        return x, relative * x + SMALLEST

    def solve_scaled(
        self, b: Vector, power: int, *, forward: bool
    ) -> tuple[Vector, Indices, Vector]:
        """The solution over ``extended.BASE**power``, the powers, and the relative errors."""
        x, relative = b[self._order], np.zeros(b.size)
        powers = (x > 0) * np.int32(-power)
        kernel = gth.solve_forward if forward else gth.solve_backward
        substitute = kernel.sized(jit.linear_work((*self._rows, *self._factors)))
        substitute(self._rows, self._starts, self._factors, self._own, x, powers, relative)
        relative *= 1.01  # The counts are first-order. Below 1e-3, this covers the rest.
        for values in x, powers, relative:
            values[self._order] = values.copy()
        return x, powers, relative

    def laws(self) -> tuple[Vector, Vector]:
        """The stationary law of each closed class, 0 elsewhere, and a bound on each error."""
        return self.solve(np.zeros(self._order.size), forward=True)

    def approximate(self, b: Vector, *, forward: bool) -> Vector:
        """The solution for ``b`` of any sign, without a bound."""
        x = self.solve(np.maximum(b, 0.0), forward=forward)[0]
        return x - self.solve(np.maximum(-b, 0.0), forward=forward)[0] if b.min() < 0 else x


def _factor(rates: SparseRates, classes: Partition, request: Request, steps: float) -> gth.Factors:
    """Eliminate in calls of a bounded length, between which progress is told and storage grows."""
    n, sizes = rates.n, classes.sizes
    widest = int(sizes.max())
    rows, middle = np.zeros(n + 1, np.int64), np.zeros(n, np.int64)
    room = widest + 2 * int(classes.entries.sum(where=sizes > 1))
    stored: list[Any] = [np.empty(room, np.uint32), np.empty(room), np.empty(room, np.int32)]
    ends, end_powers = np.zeros((n, 2)), np.zeros((n, 2), np.int32)
    row, work = np.zeros(widest), np.zeros((3, widest), np.int64)
    given = rates.rows, rates.leak, np.repeat(classes.starts[:-1], sizes)
    eliminate = gth.eliminate.sized(max(steps, jit.linear_work(rates.rows)))
    i = done = 0
    while i < n:
        if rows[i] + widest > stored[0].size:
            stored = [np.concatenate([array, np.empty_like(array)]) for array in stored]
        factors = gth.Factors._make((rows, middle, *stored, ends, end_powers))
        i, taken = eliminate(*given, factors, row, work, i, _STEPS_PER_CALL)
        done += taken
        if i < n:
            request.report(0.9 * min(done / (steps + 1), i / n))
    return gth.Factors._make((rows, middle, *(a[: rows[n]] for a in stored), ends, end_powers))
