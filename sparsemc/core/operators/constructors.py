"""The public ways to make a rate operator."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import scipy.sparse as sp

from sparsemc.core.operators.nodes import (
    Identity,
    Matrix,
    Node,
    Product,
    Term,
    kron_of,
    padded,
    sum_of,
)
from sparsemc.core.operators.operator import Operator, as_operator
from sparsemc.core.validation import real_array
from sparsemc.errors import ModelError
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

Place = tuple[int, int]


def kron(*factors: Any) -> Operator:
    """The Kronecker product of matrices or operators, of which the first varies slowest.

    As rates, it is an event in which all components move at once. Factors may be rectangular
    and keep their diagonals. An identity costs nothing.

    Parameters
    ----------
    *factors : array_like, sparse matrix or operator
        One for each component.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        An operator for ``CTMC.from_rates`` or ``DTMC``. It can be added to others and scaled.

    Examples
    --------
    >>> kron([[0, 2], [0, 0]], [[1, 0], [0, 1]]).tocsr().toarray()[:2]
    array([[0., 0., 2., 0.],
           [0., 0., 0., 2.]])
    """
    operators = _factors(factors, "kron")
    return _operator(kron_of([factor._node for factor in operators]), operators)


def kronsum(*factors: Any) -> Operator:
    """``A ⊗ I + I ⊗ B`` and so on, for square factors: components that move independently.

    The first factor varies slowest, as in ``kron``. SciPy's ``kronsum`` has the opposite order.

    Parameters
    ----------
    *factors : array_like, sparse matrix or operator
        The square matrix of each component.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        An operator for ``CTMC.from_rates`` or ``DTMC``. It can be added to others and scaled.

    Examples
    --------
    >>> kronsum([[-1, 1], [0, 0]], [[-3, 3], [0, 0]]).diagonal()
    array([-4., -1., -3.,  0.])
    """
    operators = _factors(factors, "kronsum")
    for k, factor in enumerate(operators):
        if not factor._node.square:
            raise ModelError(
                f"Factor {k} of kronsum has shape {factor.shape}. Give a square matrix, or use "
                "kron, which takes rectangular ones."
            )
    sizes = [factor._node.shape[0] for factor in operators]
    terms = (
        Term(padded(math.prod(sizes[:k]), factor._node, math.prod(sizes[k + 1 :])))
        for k, factor in enumerate(operators)
    )
    n = math.prod(sizes)
    return _operator(sum_of((n, n), terms), operators)


def low_rank(U: Any, V: Any) -> Operator:
    """The product ``U @ V``, kept factored.

    A typical link leaves each state at the rate ``U`` and starts afresh with the law ``V``.

    Parameters
    ----------
    U : array_like or sparse matrix
        A matrix with few columns. A vector is one column.
    V : array_like or sparse matrix
        A matrix with a row for each column of ``U``. A vector is one row.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        An operator for ``CTMC.from_rates`` or ``DTMC``. It can be added to others and scaled.

    Examples
    --------
    >>> low_rank([0, 4], [0.25, 0.75]).tocsr().toarray()
    array([[0., 0.],
           [1., 3.]])
    """
    left, right = _thin(U, "U of low_rank", (-1, 1)), _thin(V, "V of low_rank", (1, -1))
    if left.shape[1] != right.shape[0]:
        raise ModelError(
            f"In low_rank, U has shape {left.shape} and V has shape {right.shape}. "
            "Give V a row for each column of U."
        )
    return _operator(Product(Matrix(left.tocsr()), Matrix(right.tocsr())), [left, right])


def blocks(parts: Mapping[Place, Any] | Sequence[Sequence[Any]]) -> Operator:
    """A block matrix whose blocks are matrices or operators.

    Parameters
    ----------
    parts : dict or list of lists
        ``{(i, j): block}``, or rows of blocks with ``None`` for zero. In a dict, a level with no
        block in its row or in its column, such as an absorbing one, is as large that way as it
        is the other way.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        An operator for ``CTMC.from_rates`` or ``DTMC``. It can be added to others and scaled.

    Examples
    --------
    >>> blocks({(0, 0): [[0, 1], [2, 0]], (0, 1): [[0], [5]]}).tocsr().toarray()
    array([[0., 1., 0.],
           [2., 0., 5.],
           [0., 0., 0.]])
    """
    given, grid = _places(parts)
    placed = {at: as_operator(m, f"Block {at}") for at, m in given.items() if m is not None}
    if not placed:
        raise ModelError("blocks got no block. Give at least one, as in {(0, 0): A}.")
    heights, widths = _sizes(placed, 0), _sizes(placed, 1)
    if grid is None:
        if all(widths.get(k, size) == size for k, size in heights.items()):
            heights = widths = heights | widths
        grid = max(heights) + 1, max(widths) + 1
    rows = _offsets(heights, widths, grid[0], "row")
    columns = _offsets(widths, heights, grid[1], "column")
    terms = (Term(block._node, rows[i], columns[j]) for (i, j), block in placed.items())
    return _operator(sum_of((rows[-1], columns[-1]), terms), placed.values())


def weighted_krons(
    sizes: Sequence[int], terms: Iterable[tuple[float, Mapping[int, Any]]]
) -> Operator:
    """A sum of Kronecker products, each a weight and its factors by axis; the others are ``I``."""
    n, nodes = math.prod(sizes), []
    for weight, given in terms:
        factors = (
            as_operator(given[axis], f"Factor {axis}")._node if axis in given else Identity(size)
            for axis, size in enumerate(sizes)
        )
        nodes.append(Term(kron_of([Identity(1, weight), *factors])))
    return Operator(sum_of((n, n), nodes), 2 * UNIT_ROUNDOFF)


def _operator(node: Node, sources: Iterable[Operator]) -> Operator:
    return Operator(node, max(source._epsilon for source in sources))


def _factors(factors: Sequence[Any], name: str) -> list[Operator]:
    if not factors:
        raise ModelError(f"{name} got no factor. Give at least one matrix or operator.")
    listed = len(factors) == 1 and isinstance(factors[0], list | tuple)
    if listed and any(len(getattr(item, "shape", ())) == 2 for item in factors[0]):
        raise ModelError(f"{name} got one list of matrices. Unpack it: {name}(*factors).")
    return [as_operator(factor, f"Factor {k} of {name}") for k, factor in enumerate(factors)]


def _thin(given: Any, what: str, vector_shape: Place) -> Operator:
    if not hasattr(given, "matvec"):
        given = given if sp.issparse(given) else real_array(given, what)
        given = given.reshape(vector_shape) if given.ndim == 1 and given.shape[0] else given
    return as_operator(given, what)


def _places(parts: Any) -> tuple[dict[Place, Any], Place | None]:
    """The blocks by place, and how many rows and columns of them there are, where that is said."""
    if isinstance(parts, Mapping):
        for key in parts:
            pair = isinstance(key, tuple) and len(key) == 2
            if not (pair and all(isinstance(k, numbers.Integral) and int(k) >= 0 for k in key)):
                raise ModelError(f"blocks has the key {key!r}. Use (row, column), counted from 0.")
        return {(int(i), int(j)): block for (i, j), block in parts.items()}, None
    if not isinstance(parts, list | tuple) or not all(isinstance(r, list | tuple) for r in parts):
        raise ModelError(
            f"blocks got a {type(parts).__name__} that holds no rows of blocks. "
            "Give a dict {(row, column): block}, or a list of lists."
        )
    for i, row in enumerate(parts):
        if len(row) != len(parts[0]):
            raise ModelError(
                f"Block row {i} has {len(row)} blocks and row 0 has {len(parts[0])}. "
                "Write None for a block of zeros."
            )
    placed = {(i, j): block for i, row in enumerate(parts) for j, block in enumerate(row)}
    return placed, (len(parts), len(parts[0]) if parts else 0)


def _sizes(placed: Mapping[Place, Operator], axis: int) -> dict[int, int]:
    """The size of each block row (``axis`` 0) or block column that holds a block."""
    first: dict[int, Place] = {}
    for at, block in placed.items():
        other = first.setdefault(at[axis], at)
        if block.shape[axis] != placed[other].shape[axis]:
            side = ("row", "column")[axis]
            raise ModelError(
                f"Block {at} has shape {block.shape} and block {other} has shape "
                f"{placed[other].shape}. Give the blocks of one {side} equally many {side}s."
            )
    return {k: placed[at]._node.shape[axis] for k, at in first.items()}


def _offsets(sizes: dict[int, int], across: dict[int, int], count: int, side: str) -> list[int]:
    """Where each block row or column starts, and the last one ends."""
    sizes = across | sizes
    for k in range(count):
        if k not in sizes:
            raise ModelError(
                f"Block {side} {k} holds no block, so its size is unknown. Number the blocks "
                "from 0 without gaps, or put a matrix of zeros there."
            )
    return [0, *itertools.accumulate(sizes[k] for k in range(count))]
