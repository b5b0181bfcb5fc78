"""Back substitution on a nearly acyclic chain, without copying it.

Where every class has only a few states, the general solver spends its time on cutting and
renumbering the matrix. Here one search finds the classes in place, and one pass solves each as a
small dense block, without subtraction. The bound is that of ``gth``. For a class of ``m`` states
whose rows have ``t`` entries it is ``4 t`` roundings for the sums that form the block, and
``m**2 (m + 7)`` for elimination with plain pivots and substitution.
"""

from __future__ import annotations

import numpy as np

from sparsemc.core.rates import Rates, SparseRates
from sparsemc.kernels.graphs import graph
from sparsemc.kernels.linear import substitution
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.solvers.linear.goal import Solution


def substitute(
    rates: Rates, unknown: Mask, b: Vector | None, known: Vector, allowance: float
) -> Solution | None:
    """Solve ``b + Q x = 0`` on the states ``unknown``, with ``x = known`` on the others.

    ``rates`` does not leak, and ``b`` and ``known`` are not negative. Without ``b``, ``known`` is 0
    or 1; with it, the solution is positive. ``allowance`` is added to each relative error.
    Returns ``None`` where this does not apply. The solution is written into ``known``, which is 0
    on the states ``unknown``, and a failure may leave a part of it there.
    """
    if not isinstance(rates, SparseRates):
        return None
    n = rates.n
    label, work = np.zeros(n, np.uint32), np.empty((5, n), np.uint32)
    np.copyto(label, n + 1, where=~unknown)
    indptr, indices, data = rates.rows
    if graph.strong_components(indptr, indices, substitution.LARGEST_CLASS, 1, label, work) < 0:
        return None
    order = work[4, : np.count_nonzero(unknown)]
    x, error = known, np.zeros(n)
    b = np.empty(0) if b is None else b
    solved = substitution.substitute(
        indptr, indices, data, order, label, work[0], b, allowance, x, error
    )
    return Solution(x, error, "gth") if solved else None
