"""Rates that are applied by their structure, and never stored."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np

from sparsemc.core import validation
from sparsemc.core.operators import components, products, splitting
from sparsemc.core.operators.nodes import Identity, Matrix, Node, Product, Sum, diagonal_matrix
from sparsemc.core.operators.operator import require_vectors
from sparsemc.core.rates import Rates, SparseRates
from sparsemc.kernels import modes
from sparsemc.kernels.compensated import accumulate
from sparsemc.kernels.runtime import thread_pool
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.pickles import by_arguments

#: Assembly takes about as long as so many steps of a search.
_SHALLOW = 100
#: The vectors that a linear solve and its residuals add to those that it starts with.
_SOLVE_VECTORS = 22


class StructuredRates(Rates):
    """``R`` is the tree ``moves``, which has no negative number and nothing on its diagonal.

    So no product cancels, and each entry of one is within ``depth`` roundings of the sum of its
    terms. ``source`` is the tree as the user wrote it, which still tells the components apart.
    """

    def __init__(
        self, moves: Node, source: Node, leak: Vector | None = None, precise: bool = False
    ) -> None:
        self._moves, self._source, self._given_leak, self._precise = moves, source, leak, precise
        n = moves.shape[0]
        self.leak = np.zeros(n) if leak is None else leak
        self.work = products.multiplications(moves) + n
        with np.errstate(over="ignore", invalid="ignore"):
            if precise:
                self.exit = self._twofold_exit.sum(axis=0)
                del self._twofold_exit  # Few questions need it.
            else:
                self.exit = products.multiply(moves, np.ones(n))
                self.exit += 0.0 if leak is None else leak
        self.exit_rounding = self.rounding(forward=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return by_arguments(self, self._moves, self._source, self._given_leak, self._precise)

    def with_precise_exit(self) -> StructuredRates:
        """The same rates, whose ``exit`` is the sum of the stored ones, rounded once."""
        return StructuredRates(self._moves, self._source, self._given_leak, precise=True)

    def with_scaled_rows(self, factors: Vector) -> StructuredRates:
        """These rates, which have no leak, with each row multiplied by its factor."""
        moves = Product(diagonal_matrix(factors), self._moves)
        return StructuredRates(moves, self._source, precise=self._precise)

    @cached_property
    def _flipped(self) -> Node:
        return self._moves.transposed()

    def _oriented(self, forward: bool) -> Node:
        return self._flipped if forward else self._moves

    def combine(
        self, x: Vector, scale: float, diagonal: Vector | None, out: Vector, *, forward: bool
    ) -> None:
        products.multiply(self._oriented(forward), x, out)
        finish_product(x, scale, diagonal, out)

    @cached_property
    def _bounds(self) -> dict[bool, products.Rounding]:
        return {forward: products.rounding(self._oriented(forward)) for forward in (False, True)}

    def rounding(self, *, forward: bool) -> float:
        """The roundings of a product, of the entries that fusion formed, and of the last step."""
        return 1.01 * (self._bounds[forward].depth + _formed(self._source) + 3) * UNIT_ROUNDOFF

    @cached_property
    def _twofold_exit(self) -> Vector:
        ones = np.zeros((2, self.leak.size))
        ones[0] = 1.0
        exit = products.multiply_twofold(self._moves, ones)
        if self._given_leak is not None:
            accumulate(exit[0], exit[1], self.leak)
        return exit

    def residual(
        self, b: Vector, high: Vector, low: Vector, *, forward: bool
    ) -> tuple[Vector, Vector]:
        node, x = self._oriented(forward), np.stack([high, low])
        magnitude = products.multiply(node, np.abs(high))
        flow = products.multiply_twofold(node, x)
        return twofold_residual(b, x, flow, self._twofold_exit, magnitude, self._bounds.values())

    @cached_property
    def _components(self) -> components.Components:
        return components.Components(self._source)

    def reachable(self, sources: Mask, *, forward: bool, through: Mask | None = None) -> Mask:
        """A search by products with ones in place of the rates, which cannot underflow.

        Each step costs a product, so a deep search moves to the assembled matrix if that fits.
        """
        if (through is None or through.all()) and self._components.irreducible:
            return np.full(self.n, sources.any())
        if "_assembled" not in vars(self):
            step = partial(products.multiply, _pattern(self._oriented(forward)))
            search = self._search(step, sources, forward, through)
            *_, seen = islice(search, _SHALLOW if splitting.fits_easily(self._moves) else None)
            if next(search, None) is None:
                return seen
        return self._assembled.reachable(sources, forward=forward, through=through)

    def assembled(self) -> SparseRates:
        return self._assembled

    @cached_property
    def _assembled(self) -> SparseRates:
        return stored(self._moves, self._given_leak)

    def preconditioners(self, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
        """Every linear solve starts here, so this is where one that cannot fit is refused."""
        require_vectors(_SOLVE_VECTORS, self.n, "A linear solve on a chain")
        if (inverse := self._components.inverse) is not None:
            yield partial(products.multiply, inverse.transposed() if forward else inverse)


def finish_product(x: Vector, scale: float, diagonal: Vector | None, out: Vector) -> None:
    """The last step of ``combine``, where ``out`` holds the plain product."""
    if diagonal is not None:
        thread_pool.run(modes.finish, _tasks(out), float(scale), diagonal, x, out)
    elif scale != 1:
        out *= scale


def twofold_residual(
    b: Vector,
    x: Vector,
    flow: Vector,
    exit: Vector,
    magnitude: Vector,
    bounds: Collection[products.Rounding],
) -> tuple[Vector, Vector]:
    """``b + flow - exit * x`` and its slack, from numbers in twice the working precision.

    ``magnitude`` is the flow of ``abs(x)``, and is overwritten. ``bounds`` are those of the
    products that gave ``flow`` and ``exit``. Along ``d`` roundings, the low half grows to at most
    ``(d + 1) * UNIT_ROUNDOFF`` of the terms' absolute values, and is itself rounded at most ``3 *
    d`` times.
    """
    depth = max(bound.depth for bound in bounds) + 4
    floor = 8 * depth * SMALLEST * max(bound.gain for bound in bounds)
    value = np.empty(b.size)
    args = (b, x, flow, exit, 4 * (depth * UNIT_ROUNDOFF) ** 2, floor, value, magnitude)
    thread_pool.run(modes.finish_residual, _tasks(value), *args)
    return value, magnitude


def _tasks(vector: Vector) -> int:
    return -(-vector.size // modes.ENTRIES_PER_TASK)


def stored(node: Node, leak: Vector | None) -> SparseRates:
    """The entries of ``node`` off its diagonal, for a question that cannot do without them."""
    fix = "This needs its entries. Transient, long-run and absorption questions need none."
    matrix = splitting.assembled(node, "The chain's matrix", fix)
    return with_leak(validation.split(matrix, "R").rates, leak)


def with_leak(rates: SparseRates, leak: Vector | None) -> SparseRates:
    """Stored rates that had no leak, with this one."""
    if leak is None:
        return rates
    return SparseRates(rates.rows, rates.exit + leak, leak, rates.exit_rounding + UNIT_ROUNDOFF)


def _pattern(node: Node) -> Node:
    if isinstance(node, Matrix):
        return Matrix(node.matrix.sign())
    return Identity(node.shape[0]) if isinstance(node, Identity) else node.mapped(_pattern)


def _formed(node: Node) -> int:
    """A bound on the roundings in an entry, however much of the tree is multiplied out."""
    inner = [_formed(child) for child in node.children]
    if isinstance(node, Sum):
        return max(inner, default=0) + products.overlap(node, lambda _: 1)
    if isinstance(node, Product):
        return sum(inner) + int(np.diff(node.halves()[0].indptr).max()) + 1
    return sum(inner) + len(inner)
