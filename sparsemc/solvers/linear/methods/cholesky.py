"""Cholesky factors of a reversible chain, by CHOLMOD.

If ``pi_i q_ij = pi_j q_ji`` for some positive ``pi``, then with ``D = diag(sqrt(pi))`` the matrix
``S = -D Q / D`` is symmetric, with entries ``-sqrt(q_ij q_ji)``. Its factor takes half the work
and memory of LU. Refinement on the true residual proves the result, so a chain that is only
nearly reversible does no harm.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rates import SparseRates
from sparsemc.kernels.graphs import graph
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.solvers.linear.methods import cholmod

#: How far, in logarithms, a cycle may be from balance.
_IMBALANCE = 1e-9
#: The widest range of ``log(sqrt(pi))`` that leaves the scaled vectors room inside the doubles.
_WIDEST = 400.0


def symmetrised(rates: SparseRates) -> tuple[sp.csc_matrix, Vector] | None:
    """``S`` and the diagonal of ``D``, or ``None`` if the chain is not reversible."""
    ahead, back = rates.matrix.sorted_indices(), rates.columns
    if not (
        np.array_equal(ahead.indptr, back.indptr) and np.array_equal(ahead.indices, back.indices)
    ):
        return None
    height = np.full(rates.n, np.nan)
    rise = 0.5 * (np.log(ahead.data) - np.log(back.data))
    misfit = graph.potentials(back.indptr, back.indices, rise, height, np.empty(rates.n, np.uint32))
    if misfit > _IMBALANCE or np.ptp(height) > _WIDEST:
        return None
    ahead.data = np.sqrt(ahead.data) * np.sqrt(back.data)
    matrix = sp.csc_matrix(sp.diags_array(rates.exit, format="csr") - ahead)
    return matrix, np.exp(height - (height.max() + height.min()) / 2)


def factor_cholesky(rates: SparseRates, order: Indices | None) -> Callable[..., Vector] | None:
    """The map from ``b`` and ``forward`` to the solution, or ``None`` where this does not apply."""
    library = cholmod.load()
    found = library and symmetrised(rates if order is None else rates.among(order))
    if not library or not found:
        return None
    matrix, scale = found
    ordering = "default" if order is None else "natural"
    factor = library.factor(matrix, ordering, definite=bool(rates.leak.min() >= 0))
    if factor is None:
        return None
    states = slice(None) if order is None else order
    scales = scale, 1 / scale

    def solve(b: Vector, forward: bool) -> Vector:
        x = np.empty(b.size)
        x[states] = factor(b[states] * scales[forward]) / scales[forward]
        return x

    return solve
