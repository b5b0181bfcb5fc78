"""Take a square tree apart into its diagonal and the rest, without a subtraction.

Subtracting a self-loop of 1 from a product would wipe out a rate of 1e-20 beside it, and leave
noise where there is no rate at all. So the part off the diagonal becomes a tree of its own, in
which the self-loops never arise. With ``A = D_A + O_A``,

    off(A ⊗ B) = O_A ⊗ B + D_A ⊗ off(B).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.operators.fusion import is_small
from sparsemc.core.operators.nodes import (
    Identity,
    Kron,
    Matrix,
    Node,
    Product,
    Sum,
    Term,
    diagonal_matrix,
    is_identity,
    is_nonnegative,
    kron_of,
    kron_of_vectors,
    sum_of,
)
from sparsemc.core.rows import entry_rows
from sparsemc.core.validation import MAX_ENTRIES
from sparsemc.numerics.arrays import Vector
from sparsemc.pickles import by_arguments

#: The peak bytes of an assembly for each entry: the pieces, their concatenation and the result.
ASSEMBLY_BYTES = 48
#: The states whose rates to one another are stored, at each level of a low-rank link.
_NEIGHBOURS = 4


class Stage(NamedTuple):
    """One pass of ``Moves``: ``out = matrix [weights * x; out]`` on the axis after ``left``."""

    left: int
    matrix: Matrix
    weights: Vector

    def __reduce__(self) -> tuple[Any, ...]:
        return by_arguments(self, *self)


class Moves(Sum):
    """The part off the diagonal of a Kronecker product of small square matrices and identities.

    It is the sum of the module's docstring, which ``stages`` evaluates by Horner's rule: one
    pass a factor, in place.
    """

    def __init__(self, factors: Sequence[Node]) -> None:
        self.factors = tuple(factors)
        terms = _telescoped(factors)
        super().__init__(terms[0].node.shape, [term for term in terms if term.node.count])

    def transposed(self) -> Node:
        return Moves([factor.transposed() for factor in self.factors])

    def mapped(self, change: Callable[[Node], Node]) -> Node:
        return Moves([change(factor) for factor in self.factors])

    def scaled(self, factor: float) -> Node:
        return off_diagonal(Kron(self.factors).scaled(factor))

    def as_applied(self) -> Node:
        return Kron(self.factors)

    @cached_property
    def stages(self) -> list[Stage]:
        """The first stage has no weights, and is ``out = matrix x``."""
        stages: list[Stage] = []
        for k, factor in enumerate(self.factors):
            if is_identity(factor):
                continue
            before = self.factors[:k]
            matrix, weights = off_diagonal(factor).assemble(), np.empty(0)
            if stages:
                matrix = sp.hstack([matrix, factor.assemble()], format="csr")
                weights = kron_of_vectors(f.assemble().diagonal() for f in before)
            stages.append(Stage(math.prod(f.shape[0] for f in before), Matrix(matrix), weights))
        return stages


def off_diagonal(node: Node) -> Node:
    """A square ``node`` without its diagonal."""
    if isinstance(node, Identity):
        return Sum(node.shape)
    if isinstance(node, Matrix):
        return _without_diagonal(node.matrix)
    if isinstance(node, Sum):
        return sum_of(node.shape, map(_off_term, node.terms))
    if not diagonal(node).count:
        return node
    if isinstance(node, Product):
        return _off_product(*node.halves())
    factors = square_runs(node.children)
    if len(factors) == 1:
        return _off_product(*_thin_halves(node.children))
    active = [factor for factor in factors if not is_identity(factor)]
    if all(map(is_small, active)) and sum(off_diagonal(f).count > 0 for f in active) > 1:
        return Moves(factors)
    return sum_of(node.shape, _telescoped(factors))


def diagonal(node: Node) -> Node:
    """The diagonal of a square ``node``, as a diagonal matrix."""
    if isinstance(node, Identity) or not node.count:
        return node
    if isinstance(node, Sum):
        return sum_of(node.shape, map(_diagonal_term, node.terms))
    if isinstance(node, Kron) and len(factors := square_runs(node.children)) > 1:
        return kron_of([diagonal(factor) for factor in factors])
    if isinstance(node, Matrix):
        return diagonal_matrix(node.matrix.diagonal())
    return _diagonal_term(Term(node), structured=False).node


def fits_easily(node: Node) -> bool:
    """Whether ``node`` can be assembled unasked, with room left for the solvers' copies."""
    size = ASSEMBLY_BYTES * (node.count + node.shape[0])
    return node.count <= MAX_ENTRIES and memory.fits(4 * size)


def require_room(node: Node, what: str, fix: str) -> None:
    """Raise a ``ModelError`` with the size of ``node`` unless it can be assembled."""
    rows, columns = node.shape
    size = f"{what}, of {rows:,} by {columns:,} with up to {node.count:,} entries,"
    memory.require(min(ASSEMBLY_BYTES * node.count + 8 * rows, 10**300), size, fix)


def assembled(node: Node, what: str, fix: str) -> sp.csr_array:
    """``node.assemble()``, if that fits."""
    require_room(node, what, fix)
    with np.errstate(over="ignore"):
        return node.assemble()


def _without_diagonal(matrix: sp.csr_array, shift: int = 0) -> Matrix:
    """A copy without the entries whose column is their row plus ``shift``."""
    matrix = matrix.copy()
    matrix.data[matrix.indices - entry_rows(matrix) == shift] = 0.0
    return Matrix(matrix)


def _is_aligned(term: Term) -> bool:
    return term.row == term.column and term.node.square


def _diagonal_term(term: Term, *, structured: bool = True) -> Term:
    """The part of a term that lies on the diagonal of its sum."""
    node, i, j = term
    if structured and _is_aligned(term):
        return Term(diagonal(node), i, j)
    first, last = max(i, j), min(i + node.shape[0], j + node.shape[1])
    if first >= last:
        return Term(Sum(node.shape), i, j)
    memory.require(64 * (last - first), "The diagonal of a block", "Use square blocks there.")
    states = np.arange(first, last)
    return Term(diagonal_matrix(node.entries(states - i, states - j)), first, first)


def _off_term(term: Term) -> Term:
    node, i, j = term
    if _is_aligned(term):
        return Term(off_diagonal(node), i, j)
    if not _diagonal_term(term).node.count:
        return term
    fix = "Cut the rows and the columns into blocks of the same sizes."
    matrix = assembled(node, "A block that the diagonal cuts across", fix)
    return Term(_without_diagonal(matrix, i - j), i, j)


def square_runs(factors: Sequence[Node]) -> list[Node]:
    """The factors, with rectangular ones joined into the shortest runs that are square."""
    runs, start = [], 0
    for end in range(1, len(factors) + 1):
        run = kron_of(factors[start:end])
        if run.square:
            runs.append(run)
            start = end
    return runs


def _telescoped(factors: Sequence[Node]) -> list[Term]:
    """For each factor, the jumps in which it is the first to move."""
    stays = [diagonal(factor) for factor in factors]
    moves = [off_diagonal(factor) for factor in factors]
    wholes = [
        factor if is_small(factor) or is_nonnegative(factor) else _rejoined(stay, move)
        for factor, stay, move in zip(factors, stays, moves, strict=True)
    ]
    return [Term(kron_of([*stays[:k], moves[k], *wholes[k + 1 :]])) for k in range(len(factors))]


def _rejoined(stay: Node, move: Node) -> Node:
    """A factor such as ``I + Q / rate``, with the terms of its diagonal added up."""
    stay = diagonal_matrix(assembled(stay, "The diagonal of a factor", "Split it.").diagonal())
    return sum_of(move.shape, [Term(move), Term(stay)])


def _thin_halves(factors: Sequence[Node]) -> tuple[sp.csr_array, sp.csr_array]:
    """A Kronecker product as ``U V``, where ``U`` has the factors with more rows than columns."""
    tall = [f if f.shape[0] > f.shape[1] else Identity(f.shape[0]) for f in factors]
    wide = [Identity(f.shape[1]) if f.shape[0] > f.shape[1] else f for f in factors]
    what, fix = "A product of rectangular factors with self-loops", "Use low_rank for it."
    return assembled(kron_of(tall), what, fix), assembled(kron_of(wide), what, fix)


def _off_product(U: sp.csr_array, V: sp.csr_array) -> Node:
    """``U V`` without its diagonal, in about as many entries as ``U`` and ``V`` have.

    Cut the states into groups of neighbours. The rates within a group are stored. Any other
    passes from its group's share of a column of ``U`` to another group's share of that row of
    ``V``, and "another" is again a product without its diagonal, on fewer states.
    """
    whole = Product(Matrix(U), Matrix(V))
    if whole.count <= _NEIGHBOURS * (U.nnz + V.nnz):
        return _without_diagonal(whole.assemble())
    n, rank = U.shape
    groups = -(-n // _NEIGHBOURS)
    u, v = U.tocoo(), V.T.tocoo()
    keys = [m.col.astype(np.int64) * groups + m.row // _NEIGHBOURS for m in (u, v)]
    shares, share_of = np.unique(np.concatenate(keys), return_inverse=True)
    k = shares.size
    spread = sp.csr_array((u.data, (u.row, share_of[: u.nnz])), shape=(n, k))
    gather = sp.csr_array((v.data, (share_of[u.nnz :], v.row)), shape=(k, n))
    owner = sp.csr_array((np.ones(k), (np.arange(k), shares // groups)), shape=(k, rank))
    far = Product(Matrix(spread), _off_product(owner, owner.T.tocsr()), Matrix(gather))
    return sum_of((n, n), [Term(far), Term(_without_diagonal(spread @ gather))])
