"""The rate at which a phase-type operator ends, formed factor by factor.

``-T 1`` as a product would leave the rounding of the fastest rate in every row, and drown a slow
leak. Here each stored matrix settles its own rows, and what is zero but for rounding is zero.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from sparsemc.core.operators.nodes import Identity, Kron, Matrix, Node, Sum, kron_of_vectors
from sparsemc.core.operators.products import multiply
from sparsemc.core.validation import sum_tolerance
from sparsemc.kernels import csr
from sparsemc.numerics.arrays import Indices, Vector


def row_sums(node: Node, epsilon: float, start: float = 0.0) -> Vector:
    """``start + node @ 1``, where ``epsilon`` is the precision of the entries."""
    n = node.shape[0]
    total = np.full(n, start)
    if isinstance(node, Matrix):
        indptr, _, data = node.arrays
        csr.weighted_row_sums(indptr, data, np.ones(data.size), total)
        size = abs(node.matrix).sum(axis=1) + abs(start)
        return _settled(total, size / 2, np.diff(indptr), epsilon)
    if isinstance(node, Sum):
        size, terms = np.abs(total), np.zeros(n, np.int32)
        for term, i, _ in node.terms:
            sums, rows = row_sums(term, epsilon), slice(i, i + term.shape[0])
            total[rows] += sums
            size[rows] += np.abs(sums)
            terms[rows] += 1
        return _settled(total, size / 2, terms, epsilon)
    if isinstance(node, Kron):
        sums = kron_of_vectors(row_sums(factor, epsilon) for factor in node.children)
    elif isinstance(node, Identity):
        sums = np.full(n, node.weight)
    else:
        sums = multiply(node, np.ones(node.shape[1]))
    return _settled(total + sums, abs(start), len(node.children), epsilon)


def shortfall(node: Node, epsilon: float) -> Vector:
    """``1 - node @ 1``. A product ends if its first factor does, or else if the rest does."""
    if not isinstance(node, Kron):
        return 0.0 - row_sums(node, epsilon, -1.0)
    factors = [shortfall(factor, epsilon) for factor in node.children]
    if min(short.min() for short in factors) < 0:  # A weight was moved into one factor.
        return 0.0 - row_sums(node, epsilon, -1.0)
    return reduce(lambda a, b: (a[:, None] + np.outer(1 - a, b)).ravel(), factors)


def _settled(total: Vector, size: Vector | float, terms: Indices | int, epsilon: float) -> Vector:
    total[np.abs(total) <= sum_tolerance(terms, epsilon) * size] = 0.0
    return total
