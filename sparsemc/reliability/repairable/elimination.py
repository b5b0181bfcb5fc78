"""Remove nodes that take no time, without subtraction and without an inverse.

A node's row holds its probabilities of moving to the other such nodes, those of leaving them, and
what it collects. Each round substitutes a set of unconnected nodes into all rows, so that a path
or a tree takes a logarithmic number of rounds. A loop is divided out by the sum of the other
probabilities, as in the GTH algorithm.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.reliability.figures import longest_row


def collect(
    links: sp.csr_array, leaving: Vector, loads: sp.csr_array
) -> tuple[sp.csr_array, float]:
    """``(I - links)⁻¹ loads``, and a bound on the relative error of each nonnegative entry.

    ``leaving`` is what each row of ``links`` lacks of 1, and every node must lead to some. An
    entry is a ratio of sums of products with a factor from each row, so rounding that changes all
    ``k`` rows by a share ``e`` changes it by about ``2 k e``.
    """
    k, rounding = leaving.size, 0.0
    if not links.nnz:
        return loads, rounding
    rest = sp.hstack([sp.csr_array(leaving[:, None]), loads], format="csr")
    priority = np.random.default_rng(0).permutation(k)  # Any order is right; a mixed one is fast.
    while links.nnz:
        rounding += 2.01 * k * (2 * longest_row(links) + 6) * UNIT_ROUNDOFF
        links = sp.csr_array(links - sp.diags_array(links.diagonal()))
        scale = sp.diags_array(1 / (links.sum(axis=1) + rest[:, [0]].toarray().ravel()))
        links, rest = scale @ links, scale @ rest
        going = _unconnected(links, priority)
        via = links @ sp.diags_array(going.astype(float))
        links, rest = links - via + product(via, links), rest + product(via, rest)
    return rest[:, 1:], rounding


def _unconnected(links: sp.csr_array, priority: Indices) -> Mask:
    """Nodes that are linked to, and that outrank each such neighbour. Fewer links rank higher."""
    source, target = links.tocoo().coords
    entering = np.bincount(target, minlength=priority.size)
    rank = priority - priority.size * np.diff(links.indptr).astype(np.int64)
    going = entering > 0
    rivals = going[source]
    going[np.where(rank[source] < rank[target], source, target)[rivals]] = False
    return going


def fill(left: sp.csr_array, right: sp.csr_array) -> int:
    """The multiplications of a sparse product, which bound its entries."""
    return int(np.diff(right.indptr)[left.indices].sum(dtype=np.int64))


def product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """A sparse product, or a ``ModelError`` if it cannot fit."""
    entries = min(fill(left, right), left.shape[0] * right.shape[1])
    memory.require(32 * entries, "Chaining the restart laws", "Use narrower laws, or simulate.")
    return left @ right
