"""The expression tree behind an operator. Nodes never change, and sizes are Python integers.

Build inner nodes with ``kron_of`` and ``sum_of``, which flatten them and drop what is zero.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rows import Rows
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.pickles import Stored, by_arguments


class Node(Stored, ABC):
    """A matrix that is known by its structure."""

    shape: tuple[int, int]
    #: The entries that assembly makes before it adds duplicates; 0 only for a zero matrix.
    count: int
    children: tuple[Node, ...] = ()

    @abstractmethod
    def transposed(self) -> Node: ...

    @abstractmethod
    def scaled(self, factor: float) -> Node: ...

    @abstractmethod
    def entries(self, rows: Indices, columns: Indices) -> Vector:
        """The entry at each pair of a row and a column."""

    @abstractmethod
    def assemble(self) -> sp.csr_array:
        """The matrix. It may be the node's own, so it must not be changed."""

    def mapped(self, change: Callable[[Node], Node]) -> Node:
        """The same node over changed children."""
        return self

    def as_applied(self) -> Node:
        """A tree whose product makes the same passes over a vector as this one's."""
        return self

    def leaves(self) -> Iterator[Node]:
        if not self.children:
            yield self
        for child in self.children:
            yield from child.leaves()

    @property
    def square(self) -> bool:
        return self.shape[0] == self.shape[1]


class Matrix(Node):
    """Stored entries. It takes over ``matrix``, and removes its duplicates and zeros."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sp.csr_array(matrix)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.count = int(self.matrix.nnz)

    @cached_property
    def arrays(self) -> tuple[Indices, Indices, Vector]:
        """The matrix as kernels take it: a plain tuple."""
        return Rows.of(self.matrix)[:]

    @cached_property
    def longest_row(self) -> int:
        return int(np.diff(self.matrix.indptr).max())

    def transposed(self) -> Node:
        return Matrix(self.matrix.T.tocsr())

    def scaled(self, factor: float) -> Node:
        with np.errstate(over="ignore"):
            return Matrix(self.matrix * factor)

    def entries(self, rows: Indices, columns: Indices) -> Vector:
        return self.matrix[rows, columns] if rows.size else np.zeros(0)

    def assemble(self) -> sp.csr_array:
        return self.matrix


class Identity(Node):
    """``weight`` times the identity on ``n`` states."""

    def __init__(self, n: int, weight: float = 1.0) -> None:
        self.shape, self.weight = (n, n), weight
        self.count = n if weight else 0

    def transposed(self) -> Node:
        return self

    def scaled(self, factor: float) -> Node:
        return Identity(self.shape[0], self.weight * factor)

    def entries(self, rows: Indices, columns: Indices) -> Vector:
        return np.where(rows == columns, self.weight, 0.0)

    def assemble(self) -> sp.csr_array:
        return sp.eye_array(self.shape[0], format="csr") * self.weight


class Kron(Node):
    """The Kronecker product of ``children``, of which the first varies slowest."""

    def __init__(self, factors: Sequence[Node]) -> None:
        self.children = tuple(factors)
        self.shape = _kron_shape(factors)
        self.count = math.prod(factor.count for factor in factors)

    def mapped(self, change: Callable[[Node], Node]) -> Node:
        return kron_of([change(factor) for factor in self.children])

    def transposed(self) -> Node:
        return self.mapped(lambda factor: factor.transposed())

    def scaled(self, factor: float) -> Node:
        return kron_of([Identity(1, factor), *self.children])

    def entries(self, rows: Indices, columns: Indices) -> Vector:
        values = np.ones(rows.size)
        for factor in reversed(self.children):
            rows, row = np.divmod(rows, factor.shape[0])
            columns, column = np.divmod(columns, factor.shape[1])
            values *= factor.entries(row, column)
        return values

    def assemble(self) -> sp.csr_array:
        matrices = (factor.assemble() for factor in self.children)
        return reduce(lambda a, b: sp.kron(a, b, format="csr"), matrices)


class Term(NamedTuple):
    """A node, and where its first entry lies in a sum."""

    node: Node
    row: int = 0
    column: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return by_arguments(self, *self)


class Sum(Node):
    """Terms that are added at their places: a plain sum, a block matrix, or with none, zero."""

    def __init__(self, shape: tuple[int, int], terms: Sequence[Term] = ()) -> None:
        self.shape, self.terms = shape, tuple(terms)
        self.children = tuple(term.node for term in terms)
        self.count = sum(child.count for child in self.children)

    @property
    def plain(self) -> bool:
        """Whether each term covers the whole, so that there are no blocks."""
        return all(child.shape == self.shape for child in self.children)

    def mapped(self, change: Callable[[Node], Node]) -> Node:
        return sum_of(self.shape, (Term(change(node), i, j) for node, i, j in self.terms))

    def transposed(self) -> Node:
        return Sum(self.shape[::-1], [Term(node.transposed(), j, i) for node, i, j in self.terms])

    def scaled(self, factor: float) -> Node:
        return self.mapped(lambda node: node.scaled(factor))

    def entries(self, rows: Indices, columns: Indices) -> Vector:
        values = np.zeros(rows.size)
        for node, i, j in self.terms:
            inside = (rows >= i) & (rows < i + node.shape[0])
            inside &= (columns >= j) & (columns < j + node.shape[1])
            values[inside] += node.entries(rows[inside] - i, columns[inside] - j)
        return values

    def assemble(self) -> sp.csr_array:
        if not self.terms:
            return sp.csr_array(self.shape)
        index = np.int32 if max(self.shape) < 2**31 else np.int64
        pieces = [(node.assemble().tocoo(), i, j) for node, i, j in self.terms]
        rows = np.concatenate([piece.row.astype(index) + i for piece, i, _ in pieces])
        columns = np.concatenate([piece.col.astype(index) + j for piece, _, j in pieces])
        data = np.concatenate([piece.data for piece, _, _ in pieces])
        del pieces
        return sp.csr_array((data, (rows, columns)), shape=self.shape)


class Product(Node):
    """The matrix product of ``children``, kept factored."""

    def __init__(self, *factors: Node) -> None:
        self.children = factors
        self.shape = (factors[0].shape[0], factors[-1].shape[1])
        self.count = self.shape[0] * self.shape[1] if all(f.count for f in factors) else 0
        first, last = factors[0], factors[-1]
        if len(factors) == 2 and isinstance(first, Matrix) and isinstance(last, Matrix):
            self.count = int(np.diff(last.matrix.indptr)[first.matrix.indices].sum(dtype=np.int64))
        elif len(factors) == 2 and first.square and _is_diagonal(first):
            self.count = last.count if first.count else 0

    def mapped(self, change: Callable[[Node], Node]) -> Node:
        return Product(*map(change, self.children))

    def transposed(self) -> Node:
        return Product(*(factor.transposed() for factor in reversed(self.children)))

    def scaled(self, factor: float) -> Node:
        return Product(self.children[0].scaled(factor), *self.children[1:])

    def halves(self) -> tuple[sp.csr_array, sp.csr_array]:
        """Two matrices with this product."""
        first, *others = (factor.assemble() for factor in self.children)
        return first, reduce(lambda a, b: a @ b, others)

    def entries(self, rows: Indices, columns: Indices) -> Vector:
        left, right = self.halves()
        return left[rows].multiply(right.T.tocsr()[columns]).sum(axis=1)

    def assemble(self) -> sp.csr_array:
        left, right = self.halves()
        return left @ right


def _is_diagonal(node: Node) -> bool:
    stored = isinstance(node, Matrix) and np.count_nonzero(node.matrix.diagonal()) == node.count
    return stored or is_identity(node)


def _kron_shape(factors: Sequence[Node]) -> tuple[int, int]:
    return math.prod(f.shape[0] for f in factors), math.prod(f.shape[1] for f in factors)


def kron_of(factors: Sequence[Node]) -> Node:
    """The Kronecker product, with neighbouring identities joined and their weights moved out."""
    if not all(factor.count for factor in factors):
        return Sum(_kron_shape(factors))
    kept: list[Node] = []
    weight = 1.0
    for factor in (f for g in factors for f in (g.children if isinstance(g, Kron) else [g])):
        if not isinstance(factor, Identity):
            kept.append(factor)
            continue
        weight *= factor.weight
        n = factor.shape[0] * (kept.pop().shape[0] if kept and is_identity(kept[-1]) else 1)
        if n > 1:
            kept.append(Identity(n))
    kept = kept or [Identity(1)]
    if weight != 1.0:
        at = min(range(len(kept)), key=lambda k: (is_identity(kept[k]), kept[k].count))
        kept[at] = kept[at].scaled(weight)
    return kept[0] if len(kept) == 1 else Kron(kept)


def kron_of_vectors(vectors: Iterable[Vector]) -> Vector:
    return reduce(lambda a, b: np.outer(a, b).ravel(), vectors, np.ones(1))


def sum_of(shape: tuple[int, int], terms: Iterable[Term]) -> Node:
    """The sum, with the terms of inner sums taken up."""
    kept: list[Term] = []
    for node, i, j in terms:
        if type(node) is Sum:
            kept += [Term(inner, i + row, j + column) for inner, row, column in node.terms]
        elif node.count:
            kept.append(Term(node, i, j))
    if len(kept) == 1 and kept[0].node.shape == shape:
        return kept[0].node
    return Sum(shape, kept)


def padded(left: int, node: Node, right: int) -> Node:
    """``I ⊗ node ⊗ I``, with identities of the sizes ``left`` and ``right``."""
    return kron_of([Identity(left), node, Identity(right)])


def unpadded(node: Node) -> tuple[int, Node, int]:
    """The inverse of ``padded``, with the identities as large as can be."""
    if not isinstance(node, Kron):
        return 1, node, 1
    factors = list(node.children)
    left = factors.pop(0).shape[0] if is_identity(factors[0]) else 1
    right = factors.pop().shape[0] if is_identity(factors[-1]) else 1
    return left, kron_of(factors), right


def diagonal_matrix(values: Vector) -> Node:
    """``diag(values)``."""
    if (values == values[0]).all():
        return Identity(values.size, float(values[0]))
    return Matrix(sp.diags_array(values, format="csr"))


def is_identity(node: Node) -> bool:
    return isinstance(node, Identity)


def is_nonnegative(node: Node) -> bool:
    """Whether no stored number is negative, so that nothing cancels in a product."""
    return all(
        (leaf.matrix.data.min(initial=0.0) if isinstance(leaf, Matrix) else leaf.weight) >= 0
        for leaf in node.leaves()
        if isinstance(leaf, Matrix | Identity)
    )
