"""Multiply a tree with a vector, and bound the rounding of that.

Vectors here have the shape (parts, left, n, right), and a node acts on the axis of length ``n``.
With two parts, they are the high and the low half of numbers in twice the working precision.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from sparsemc.core.operators.foreign import Foreign
from sparsemc.core.operators.fusion import TILE_ROWS, is_small
from sparsemc.core.operators.nodes import Identity, Kron, Matrix, Node, Product, Sum, is_identity
from sparsemc.core.operators.splitting import Moves
from sparsemc.kernels import modes
from sparsemc.kernels.runtime import jit, thread_pool
from sparsemc.kernels.runtime.simd import RUN
from sparsemc.numerics.arrays import Vector

#: Longer rows are summed in pieces of this length, which keeps their rounding small.
_LONGEST_SUM = 256
#: Multiplications up to which SciPy is as fast as a kernel, and needs no compiler.
_SCIPY_WORK = jit.COMPILE_ABOVE // 16
#: The entries of a tile. Three of them share a second-level cache.
_TILE_ENTRIES = 2**14
#: The fibers of a strip, and the fewest at which streaming beats copying them into tiles.
_STRIP_FIBERS, _STREAM_FIBERS = 1024, RUN
_NO_WEIGHTS = np.empty(0)

_in_pieces: WeakKeyDictionary[Matrix, Node] = WeakKeyDictionary()


def multiply(node: Node, x: Vector, out: Vector | None = None) -> Vector:
    """``node @ x`` for a vector or a matrix ``x`` of doubles. ``out`` is not ``x``."""
    out = np.empty((node.shape[0], *x.shape[1:])) if out is None else out
    right = math.prod(x.shape[1:])
    if not out.flags.c_contiguous:  # The kernels know no strides.
        out[...] = multiply(node, x)
    elif right:
        x = np.require(x, np.float64, ("C", "W")).reshape(1, 1, -1, right)
        apply(node, x, out.reshape(1, 1, -1, right), add=False)
    return out


def multiply_twofold(node: Node, x: Vector) -> Vector:
    """``node @ (x[0] + x[1])`` as two such rows, in twice the working precision."""
    out = np.empty((2, node.shape[0]))
    apply(node, x.reshape(2, 1, -1, 1), out.reshape(2, 1, -1, 1), add=False)
    return out


class Rounding(NamedTuple):
    """How rounding can build up in an entry of a product."""

    #: The most roundings that any one term goes through.
    depth: int
    #: How much the later steps can magnify an error of underflow; at least 1.
    gain: float


def rounding(node: Node) -> Rounding:
    """The bounds for ``multiply``.

    A row of ``k`` entries costs ``k + 1`` roundings, steps in series add theirs, and a term of a
    sum goes through the additions of the terms after it as well.
    """
    node = with_short_rows(node)
    if isinstance(node, Matrix):
        return Rounding(node.longest_row + 1, max(1.0, float(abs(node.matrix).sum(axis=1).max())))
    if isinstance(node, Identity):
        return Rounding(2, max(1.0, abs(node.weight)))
    if isinstance(node, Moves):  # A stage has the rows of two matrices, and a weight.
        depth, gain = rounding(Kron(node.factors))
        return Rounding(2 * depth + len(node.factors) + _additions(node), len(node.factors) * gain)
    inner = [rounding(child) for child in node.children]
    if isinstance(node, Sum):
        depth = max((r.depth for r in inner), default=0) + _additions(node)
        return Rounding(depth, max(1.0, sum(r.gain for r in inner)))
    return Rounding(sum(r.depth for r in inner), math.prod(r.gain for r in inner))


def _additions(node: Node) -> int:
    """The most additions that ``node`` makes to one entry of a result that holds other terms."""
    node = with_short_rows(node)
    if isinstance(node, Matrix):
        return node.longest_row
    if isinstance(node, Sum):
        return overlap(node, _additions)
    return max(map(_additions, node.children), default=1)


def overlap(node: Sum, weight: Callable[[Node], int]) -> int:
    """The greatest total weight of the terms that cover one row."""
    spans = [(row, term.shape[0], weight(term)) for term, row, _ in node.terms]
    edges = sorted(edge for i, rows, k in spans for edge in ((i, k), (i + rows, -k)))
    return max(itertools.accumulate(k for _, k in edges), default=0)


def multiplications(node: Node) -> int:
    """How many a product takes."""
    if isinstance(node, Moves):
        return sum(m.count * node.shape[0] // m.shape[0] for _, m, _ in node.stages)
    if isinstance(node, Kron):
        size = max(node.shape)
        active = (factor for factor in node.children if not is_identity(factor))
        return sum(multiplications(factor) * size // max(factor.shape) for factor in active)
    return sum(map(multiplications, node.children)) if node.children else node.count


def with_short_rows(node: Node) -> Node:
    """A matrix with long rows as a product, which sums pieces of them and then the pieces."""
    if not isinstance(node, Matrix) or node.longest_row <= _LONGEST_SUM:
        return node
    if node not in _in_pieces:
        matrix = node.matrix
        pieces = -(-np.diff(matrix.indptr) // _LONGEST_SUM)
        first = np.concatenate([[0], np.cumsum(pieces)])
        k = np.arange(first[-1])
        starts = np.repeat(matrix.indptr[:-1] - _LONGEST_SUM * first[:-1], pieces)
        indptr = np.append(starts + _LONGEST_SUM * k, matrix.nnz)
        cut = sp.csr_array((matrix.data, matrix.indices, indptr), shape=(k.size, node.shape[1]))
        adder = sp.csr_array((np.ones(k.size), k, first), shape=(node.shape[0], k.size))
        _in_pieces[node] = Product(Matrix(adder), Matrix(cut))
    return _in_pieces[node]


def apply(node: Node, x: Vector, out: Vector, *, add: bool) -> None:
    """``out = node x``, or ``out += node x``. Each part of both arrays is contiguous."""
    node = with_short_rows(node)
    if isinstance(node, Matrix):
        _apply_matrix(node, x, out, add=add)
    elif isinstance(node, Identity):
        flat = (len(x), 1, 1, -1)
        weight = Matrix(np.array([[node.weight]]))
        _apply_matrix(weight, x.reshape(flat), out.reshape(flat), add=add)
    elif isinstance(node, Kron):
        _apply_kron(node, x, out, add=add)
    elif isinstance(node, Moves) and len(x) == 1:
        _apply_moves(node, x, out, add=add)
    elif isinstance(node, Sum):
        _apply_sum(node, x, out, add=add)
    elif isinstance(node, Foreign):
        _store(node.multiply(_as_columns(x)), out, add=add)
    else:
        for factor in node.children[:0:-1]:
            x, source = np.empty((*x.shape[:2], factor.shape[0], x.shape[3])), x
            apply(factor, source, x, add=False)
        apply(node.children[0], x, out, add=add)


def _as_columns(x: Vector) -> Vector:
    return x[0].transpose(1, 0, 2).reshape(x.shape[2], -1)


def _store(columns: Vector, out: Vector, *, add: bool) -> None:
    _, left, rows, right = out.shape
    values = columns.reshape(rows, left, right).transpose(1, 0, 2)
    out[0] = out[0] + values if add else values


def _apply_matrix(node: Matrix, x: Vector, out: Vector, *, add: bool) -> None:
    parts, left, columns, right = x.shape
    work = left * right * (node.count + node.shape[0])
    if parts == 1 and work <= _SCIPY_WORK:
        _store(node.matrix @ _as_columns(x), out, add=add)
        return
    in_place = np.may_share_memory(x, out)
    if parts == 1 and is_small(node) and (in_place or right < _STREAM_FIBERS <= left * right):
        _run_tiles(node, x, _NO_WEIGHTS, out, add=add)
        return
    if parts == 2 and right < _STREAM_FIBERS <= left:  # Turn the fibers into neighbours.
        turned = np.ascontiguousarray(x.swapaxes(1, 2)).reshape(2, 1, columns, -1)
        result = np.ascontiguousarray(out.swapaxes(1, 2))
        _apply_matrix(node, turned, result.reshape(2, 1, node.shape[0], -1), add=add)
        out[...] = result.swapaxes(1, 2)
        return
    pieces = -(-right // _STRIP_FIBERS)
    band = max(modes.ENTRIES_PER_TASK * pieces // right, min(node.shape[0], TILE_ROWS))
    tasks = pieces * -(-left * node.shape[0] // band)
    args = (node.arrays, *_flat(x), *_flat(out), columns, right, pieces, band)
    if parts == 1:
        thread_pool.run(modes.stream, tasks, *args, add, work=work)
        return
    if not add:
        out.fill(0.0)
    thread_pool.run(modes.stream_twofold, tasks, *args, work=4 * work)


def _flat(x: Vector) -> list[Vector]:
    return [part.reshape(-1) for part in x]


def _run_tiles(node: Matrix, x: Vector, weights: Vector, out: Vector, *, add: bool) -> None:
    _, left, columns, right = x.shape
    width = min(_TILE_ENTRIES // max(columns, node.shape[0]) // RUN * RUN, _STRIP_FIBERS)
    args = (node.arrays, *_flat(x), weights, *_flat(out), columns, right, width, add)
    work = left * right * (node.count + columns)
    thread_pool.run(modes.tiles, -(-left * right // width), *args, work=work)


def _apply_kron(node: Kron, x: Vector, out: Vector, *, add: bool) -> None:
    """One factor at a time, those that shrink the vector first, and in place where possible."""
    parts, left, _, right = x.shape
    factors = node.children
    sizes = [factor.shape[1] for factor in factors]
    order = [k for k, factor in enumerate(factors) if not is_identity(factor)]
    order.sort(key=lambda k: (factors[k].shape[0] / factors[k].shape[1], is_small(factors[k])))
    in_place = [parts == 1 and is_small(factors[k]) and factors[k].square for k in order]
    for step, k in enumerate(order):
        before, after = left * math.prod(sizes[:k]), math.prod(sizes[k + 1 :]) * right
        source = x.reshape(parts, before, sizes[k], after)
        sizes[k] = factors[k].shape[0]
        shape, last = (parts, before, sizes[k], after), step == len(order) - 1
        if last or (not add and all(in_place[step + 1 :])):
            x = out.reshape(shape)
        else:
            x = source if step and in_place[step] else np.empty(shape)
        apply(factors[k], source, x, add=add and last)


def _apply_moves(node: Moves, x: Vector, out: Vector, *, add: bool) -> None:
    moved = np.empty_like(out) if add else out
    for left, matrix, weights in node.stages:
        shape = (1, x.shape[1] * left, matrix.shape[0], -1)
        if weights.size:
            _run_tiles(matrix, x.reshape(shape), weights, moved.reshape(shape), add=False)
        else:
            _apply_matrix(matrix, x.reshape(shape), moved.reshape(shape), add=False)
    if add:
        apply(Identity(node.shape[0]), moved, out, add=True)


def _apply_sum(node: Sum, x: Vector, out: Vector, *, add: bool) -> None:
    if not add and not (node.terms and node.children[0].shape[0] == node.shape[0]):
        out.fill(0.0)
        add = True
    for term, i, j in node.terms:
        source, target = x[:, :, j : j + term.shape[1]], out[:, :, i : i + term.shape[0]]
        source = source if source[0].flags.c_contiguous else source.copy()
        work = target if target[0].flags.c_contiguous else target.copy()
        apply(term, source, work, add=add)
        if work is not target:
            target[...] = work
        add = True
