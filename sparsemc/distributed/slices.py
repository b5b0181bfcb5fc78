"""Some rows of a matrix, as a CSR array whose columns keep their numbers in the whole."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.operators.nodes import Identity, Kron, Node, Product, Sum, kron_of
from sparsemc.kernels import csr
from sparsemc.numerics.arrays import Indices, Mask, Vector

#: Rows that are made at a time: their temporaries take some tens of megabytes.
BATCH = 2**17


def batches(rows: range) -> Iterator[range]:
    return (rows[first : first + BATCH] for first in range(0, len(rows), BATCH))


def rows_of(node: Node, rows: range) -> sp.csr_array:
    """These rows of an operator's tree, without making the others. They must not be changed."""
    shape = (len(rows), node.shape[1])
    if not (rows and node.count):
        return sp.csr_array(shape)
    if isinstance(node, Identity):
        return node.weight * sp.eye_array(*shape, k=rows.start, format="csr")
    if isinstance(node, Kron):
        return _kron_rows(node.children[0], kron_of(node.children[1:]), rows)
    if isinstance(node, Sum):
        return _sum_rows(node, rows)
    if isinstance(node, Product):
        return reduce(_times, node.children[1:], rows_of(node.children[0], rows))
    return node.assemble()[rows.start : rows.stop]


def _kron_rows(first: Node, rest: Node, rows: range) -> sp.csr_array:
    """A part of one row of ``first``, then its whole rows, then a part of another."""
    height, at, pieces = rest.shape[0], rows.start, []
    while at < rows.stop:
        row, skipped = divmod(at, height)
        whole = 0 if skipped else (rows.stop - at) // height
        inner = range(skipped, min(height, skipped + rows.stop - at))
        outer = rows_of(first, range(row, row + max(whole, 1)))
        pieces.append(sp.kron(outer, rows_of(rest, inner), format="csr"))
        at += pieces[-1].shape[0]
    return sp.csr_array(sp.vstack(pieces, format="csr"))


def _sum_rows(node: Sum, rows: range) -> sp.csr_array:
    found = []
    for term, i, j in node.terms:
        inside = range(max(rows.start - i, 0), min(rows.stop - i, term.shape[0]))
        piece = rows_of(term, inside).tocoo()
        shift = np.int64(inside.start + i - rows.start)
        found.append((piece.data, piece.row + shift, piece.col + np.int64(j)))
    data, *places = map(np.concatenate, zip(*found, strict=True))
    return sp.csr_array((data, tuple(places)), shape=(len(rows), node.shape[1]))


def _times(left: sp.csr_array, right: Node) -> sp.csr_array:
    used = range(left.indices.min(), left.indices.max() + 1) if left.nnz else range(1)
    return left[:, used.start : used.stop] @ rows_of(right, used)


def selected(matrix: sp.csr_array, keep: Mask) -> sp.csr_array:
    """A new matrix of the stored entries ``keep``."""
    before = np.zeros(keep.size + 1, matrix.indptr.dtype)
    np.cumsum(keep, out=before[1:])
    arrays = matrix.data[keep], matrix.indices[keep], before[matrix.indptr]
    return sp.csr_array(arrays, shape=matrix.shape)


def without_diagonal(matrix: sp.csr_array, rows: range) -> tuple[sp.csr_array, Vector]:
    """The nonzero entries off the diagonal, and the diagonal. No entry is stored twice."""
    states = np.repeat(np.arange(rows.start, rows.stop), np.diff(matrix.indptr))
    stays, diagonal = matrix.indices == states, np.zeros(len(rows))
    diagonal[states[stays] - rows.start] = matrix.data[stays]
    return selected(matrix, ~stays & (matrix.data != 0)), diagonal


def near_and_far(matrix: sp.csr_array, own: range) -> tuple[sp.csr_array, sp.csr_array]:
    """The columns ``own``, numbered from 0, and the other columns under their own numbers."""
    inside = (matrix.indices >= own.start) & (matrix.indices < own.stop)
    near = selected(matrix, inside)
    arrays = near.data, near.indices - own.start, near.indptr
    return sp.csr_array(arrays, shape=(matrix.shape[0], len(own))), selected(matrix, ~inside)


def row_totals(
    indptr: Indices, data: Vector, weights: Vector | None = None, start: Any = 0.0
) -> Vector:
    """``start`` plus the sum of ``data * weights`` over each row, rounded about once."""
    totals = np.full(indptr.size - 1, start, np.float64)
    weights = np.ones(data.size) if weights is None else weights
    csr.weighted_row_sums(indptr.astype(np.uint32), data, weights, totals)
    return totals
