"""Rewrite a tree so that a product makes few passes over memory.

A pass costs more than several multiplications a state. So small factors that are neighbours
become one matrix, which works on a tile in the cache, and so do the terms of a sum that act on
neighbouring axes. Seventeen components of three states then take four passes, not seventeen.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from sparsemc.core.operators.nodes import (
    Identity,
    Kron,
    Matrix,
    Node,
    Product,
    Sum,
    Term,
    is_identity,
    kron_of,
    padded,
    sum_of,
    unpadded,
)

#: The most rows or columns of a matrix that works on tiles: they then fit a second-level cache.
TILE_ROWS = 256
#: What a pass over a vector costs, in vectorised multiplications a state.
PASS_COST = 8
#: A block of fewer entries is cheaper to store than to call a kernel for.
_FEW_ENTRIES = 4096


def fused(node: Node) -> Node:
    """The same matrix, but for the rounding of the entries that are formed."""
    if isinstance(node, Kron):
        left, core, right = unpadded(node)
        if isinstance(core, Sum) and core.children and core.plain:
            return fused(Sum(node.shape, [Term(padded(left, c, right)) for c in core.children]))
    if isinstance(node, Sum):
        return _fused_sum(node)
    node = node.mapped(fused)
    if isinstance(node, Kron):
        return kron_of(_grouped(node.children))
    if isinstance(node, Product) and node.count <= 2 * sum(f.count for f in node.children):
        return Matrix(node.assemble())
    return node


def is_small(node: Node) -> bool:
    """Whether ``node`` is a matrix that works on tiles, and so can work in place."""
    return isinstance(node, Matrix) and max(node.shape) <= TILE_ROWS


def passes(node: Node) -> float:
    """About how long a product takes, in passes over a vector as long as its longer side."""
    node, size = node.as_applied(), max(node.shape)
    if isinstance(node, Kron):
        return sum(passes(factor) for factor in node.children if not is_identity(factor))
    if node.children:
        return sum(passes(child) * max(child.shape) / size for child in node.children)
    return 1 + node.count / size / PASS_COST


def _is_stored(node: Node) -> bool:
    return all(isinstance(leaf, Matrix | Identity) for leaf in node.leaves())


def _grouped(factors: Sequence[Node]) -> list[Node]:
    """Join runs of factors, from the last on, so that the fibers of the others are long."""
    groups: list[Node] = []
    for factor in reversed(factors):
        # The next matrix may lie beyond an identity.
        reach = 2 if groups and is_identity(groups[-1]) else 1
        run = [factor, *reversed(groups[-reach:])]
        joined = Kron(run)
        if (
            len(run) > reach
            and is_small(run[0])
            and is_small(run[-1])
            and max(joined.shape) <= TILE_ROWS
            and 1 + joined.count / max(joined.shape) / PASS_COST <= passes(joined)
        ):
            groups[-reach:] = [Matrix(joined.assemble())]
        else:
            groups.append(factor)
    return groups[::-1]


def _fused_sum(node: Sum) -> Node:
    flat = node.mapped(fused)
    if not isinstance(flat, Sum):
        return flat
    stored, local, others = [], [], []
    for term in flat.terms:
        child = term.node
        if isinstance(child, Matrix) or (child.count <= _FEW_ENTRIES and _is_stored(child)):
            stored.append(term)
        elif child.shape == node.shape and child.square and is_small(unpadded(child)[1]):
            local.append(child)
        else:
            others.append(term)
    if len(stored) > 1 and max(node.shape) <= PASS_COST * sum(t.node.count for t in stored):
        stored = [Term(Matrix(Sum(node.shape, stored).assemble()))]
    # The first term works in the result itself, so the one that needs most room goes there.
    others.sort(key=lambda term: -passes(term.node))
    return sum_of(node.shape, [*others, *map(Term, _joined_neighbours(local)), *stored])


def _joined_neighbours(terms: list[Node]) -> list[Node]:
    """Add up terms ``I ⊗ M ⊗ I`` wherever the axes that they span fit one tile."""
    groups: list[tuple[int, int, list[tuple[int, Node, int]]]] = []
    for left, core, right in sorted(map(unpadded, terms), key=lambda t: (t[2], -t[0])):
        for k, (before, after, members) in enumerate(groups):
            before, after = math.gcd(before, left), math.gcd(after, right)
            if (left // before) * core.shape[0] * (right // after) <= TILE_ROWS:
                groups[k] = before, after, [*members, (left, core, right)]
                break
        else:
            groups.append((left, right, [(left, core, right)]))
    joined = []
    for before, after, members in groups:
        inner = [Term(padded(a // before, core, b // after)) for a, core, b in members]
        joined.append(padded(before, Matrix(Sum(inner[0].node.shape, inner).assemble()), after))
    return joined
