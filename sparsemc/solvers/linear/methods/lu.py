"""Sparse LU factors of ``-Q``, by SuperLU.

``-Q`` is an M-matrix, so it needs no pivoting, and the fill that an order predicts is the fill
that occurs. The pivots are differences, so the result is only approximate; refinement proves it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rates import SparseRates
from sparsemc.kernels.runtime import thread_pool
from sparsemc.numerics.arrays import Indices, Vector


def factor_lu(
    rates: SparseRates, order: Indices | None, *, forward: bool = False
) -> Callable[..., Vector] | None:
    """The map from ``b`` to the solution, or ``None`` if a pivot cancels to zero.

    Without an ``order``, SuperLU finds its own. The map takes ``forward`` too, as the factors
    serve both directions.
    """
    from scipy.sparse.linalg import splu

    ordered = rates if order is None else rates.among(order)
    matrix = sp.csc_array(sp.diags_array(ordered.exit, format="csr") - ordered.matrix)
    ordering = "MMD_AT_PLUS_A" if order is None else "NATURAL"
    options = {"SymmetricMode": True, "Equil": False}
    try:
        factors = thread_pool.interruptibly(lambda: splu(matrix, ordering, 0.0, options=options))
    except (RuntimeError, MemoryError):
        return None
    states = slice(None) if order is None else order

    def solve(b: Vector, forward: bool = forward) -> Vector:
        x = np.empty(b.size)
        x[states] = factors.solve(b[states], "T" if forward else "N")
        return x

    return solve
