"""A sum of Kronecker products, applied without its entries across the ranks.

The leading axes make one index, whose values are shared out; every rank has the other axes whole.
A term is then ``A ⊗ B``. The local kernels apply ``B``, and a ``Coupling`` applies ``A``. With
``D`` for a diagonal and ``O`` for the rest, the jumps of the term are

    D_A ⊗ O_B + O_A ⊗ (O_B + D_B),

in which nothing is subtracted, and ``O_B`` is applied once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from sparsemc.core.operators import products, weighted_krons
from sparsemc.core.operators.components import Components
from sparsemc.core.operators.nodes import Matrix, Node, diagonal_matrix, kron_of_vectors
from sparsemc.core.operators.products import Rounding
from sparsemc.core.operators.splitting import off_diagonal
from sparsemc.core.operators.structured_rates import finish_product
from sparsemc.core.rates import Rates
from sparsemc.distributed import petsc_solvers, slices
from sparsemc.distributed.coupling import Coupling
from sparsemc.distributed.rates import SharedRates
from sparsemc.distributed.world import Shares, world
from sparsemc.kernels.arrays import UNIT, Mask, Vector

#: The factors of one term by axis. The other axes have the identity.
Factors: TypeAlias = Mapping[int, sp.csr_array]

#: The fullest rank may hold this much more than the mean. Each leading axis adds messages.
_IMBALANCE = 1.05
#: From this length on, a vectorised call for each run beats one product with a diagonal matrix.
_LONG_RUN = 2**13


def leading_axes(sizes: Sequence[int]) -> int | None:
    """The fewest leading axes that can be shared out evenly, if some others then remain."""
    ranks = world().size
    for axes in range(len(sizes)):
        count = math.prod(sizes[:axes])
        if -(-count // ranks) * ranks <= _IMBALANCE * count:
            return axes
    return None


class _Link(NamedTuple):
    """A term that acts on both sides of the cut, by the parts of the module's docstring."""

    lead_stays: Node | None
    lead_moves: Coupling
    rest_stays: Matrix
    rest_diagonal: Vector
    rest_moves: Node


class _Product:
    """The product with the jumps of some terms, on this rank's ``shares`` of the leading index."""

    def __init__(
        self, sizes: Sequence[int], terms: Sequence[Factors], axes: int, shares: Shares
    ) -> None:
        self._sizes, self._axes, self._shares = sizes, axes, shares
        self._shape = (len(shares.own), math.prod(sizes[axes:]))
        local = [term for term in terms if min(term) >= axes]
        leading = [term for term in terms if max(term) < axes]
        self._rest = self._rest_moves(local)
        self._lead = self._lead_parts(leading)[1]
        self._links = [self._link(term) for term in terms if min(term) < axes <= max(term)]

    def _rest_moves(self, terms: Sequence[Factors]) -> Node:
        axes = self._axes
        rest = [(1.0, {k - axes: f for k, f in term.items() if k >= axes}) for term in terms]
        return off_diagonal(weighted_krons(self._sizes[axes:], rest)._fused)

    def _lead_parts(self, terms: Sequence[Factors]) -> tuple[Vector, Coupling]:
        own = self._shares.own
        node = weighted_krons(self._sizes[: self._axes], [(1.0, term) for term in terms])._node
        moves, stays = slices.without_diagonal(slices.rows_of(node, own), own)
        return stays, Coupling(*slices.near_and_far(moves, own), self._shares, self._shape[1])

    def _link(self, term: Factors) -> _Link:
        stays, moves = self._lead_parts([term])
        diagonal = kron_of_vectors(
            term[k].diagonal() if k in term else np.ones(self._sizes[k])
            for k in range(self._axes, len(self._sizes))
        )
        lead_stays = diagonal_matrix(stays) if stays.any() else None
        rest_stays = Matrix(sp.diags_array(diagonal, format="csr"))
        return _Link(lead_stays, moves, rest_stays, diagonal, self._rest_moves([term]))

    def __call__(self, x: Vector, out: Vector, moved: Vector) -> None:
        """The arrays have one row, or a row of high and one of low parts. ``moved`` is scratch."""
        self._on_rest(self._rest, x, out, add=False)
        self._lead.add(x, out)
        for link in self._links:
            self._on_rest(link.rest_moves, x, moved, add=False)
            if link.lead_stays is not None:
                shape = (len(x), 1, *self._shape)
                products.apply(link.lead_stays, moved.reshape(shape), out.reshape(shape), add=True)
            self._add_stays(link, x, moved)
            link.lead_moves.add(moved, out)

    def _add_stays(self, link: _Link, x: Vector, moved: Vector) -> None:
        if len(x) > 1 or self._shape[1] < _LONG_RUN:
            self._on_rest(link.rest_stays, x, moved, add=True)
            return
        for run, into in zip(x.reshape(self._shape), moved.reshape(self._shape), strict=True):
            finish_product(run, 1.0, link.rest_diagonal, into)

    def _on_rest(self, node: Node, x: Vector, out: Vector, *, add: bool) -> None:
        shape = (len(x), *self._shape, 1)
        products.apply(node, x.reshape(shape), out.reshape(shape), add=add)

    @cached_property
    def rounding(self) -> Rounding:
        """No term goes through more roundings than all the steps have together.

        The steps that a term takes on another rank, before it is fetched, are the same there.
        """
        depth, gain = products.rounding(self._rest)
        depth, gain = depth + self._lead.rounding.depth, gain + self._lead.rounding.gain
        for link in self._links:
            lead = [link.lead_moves.rounding]
            lead += [] if link.lead_stays is None else [products.rounding(link.lead_stays)]
            rest = [products.rounding(node) for node in (link.rest_stays, link.rest_moves)]
            depth += sum(bound.depth for bound in (*lead, *rest))
            gain += sum(bound.gain for bound in lead) * sum(bound.gain for bound in rest)
        return Rounding(depth, gain)

    @property
    def multiplications(self) -> int:
        nodes = [self._rest, *(link.rest_moves for link in self._links)]
        passes = 2 + 3 * len(self._links)
        return self._shape[0] * (
            sum(map(products.multiplications, nodes)) + passes * self._shape[1]
        )


class KroneckerRates(SharedRates):
    """The jumps of the terms of ``components``, whose first ``axes`` axes are shared out."""

    def __init__(self, components: Components, axes: int) -> None:
        sizes = components.sizes
        self._components, self._axes = components, axes
        self._leading = Shares.even(math.prod(sizes[:axes]))
        super().__init__(self._leading.times(math.prod(sizes[axes:])))
        world().require_indices(self.largest(self.leak.size), "A rank's number of states")
        # Kept, as fresh pages for each product would cost more than a pass over them.
        self._scratch = np.empty((1, self.leak.size))
        self._products = self._both_ways(lambda factor: factor)
        # An entry that fusion forms is a product over the axes, summed over the terms.
        formed = len(sizes) + len(components.terms) + 3
        depths = np.array([self._products[forward].rounding.depth for forward in (False, True)])
        self._rounding = 1.01 * (self.largest(depths) + formed) * UNIT
        self.work = self.largest(self._products[False].multiplications)
        self.exit = np.empty(self.leak.size)
        with np.errstate(over="ignore", invalid="ignore"):
            self.multiply(np.ones(self.leak.size), self.exit, forward=False)
        self.exit_rounding = self.rounding(forward=False)

    def _both_ways(self, change: Callable[[sp.csr_array], sp.csr_array]) -> list[_Product]:
        """The products of the changed factors: backward, then forward."""
        terms = [term for term in self._components.terms if term]
        return [
            _Product(
                self._components.sizes,
                [{k: change(f.T.tocsr() if forward else f) for k, f in t.items()} for t in terms],
                self._axes,
                self._leading,
            )
            for forward in (False, True)
        ]

    def allow(self, miss: float) -> None:
        """Count as rounding the share by which the rows of a DTMC miss their sum."""
        self._rounding += miss
        self.exit_rounding += miss

    def multiply(self, x: Vector, out: Vector, *, forward: bool) -> None:
        self._products[forward](x[np.newaxis], out[np.newaxis], self._scratch)

    def multiply_twofold(self, x: Vector, *, forward: bool) -> Vector:
        out = np.empty_like(x)
        self._products[forward](x, out, np.empty_like(x))
        return out

    def rounding(self, *, forward: bool) -> float:
        return float(self._rounding[int(forward)])

    def twofold_rounding(self, *, forward: bool) -> Rounding:
        return self._products[forward].rounding

    @cached_property
    def _patterns(self) -> list[_Product]:
        return self._both_ways(lambda factor: factor.sign())

    def reachable(self, sources: Mask, *, forward: bool, through: Mask | None = None) -> Mask:
        """A search by products with ones in place of the rates, which cannot underflow."""
        blocked = through is not None and self.largest(not through.all())
        if not blocked and self._components.irreducible:
            return np.full(self.n, self.largest(sources.any()))

        def step(front: Vector) -> Vector:
            out = np.empty((1, self.n))
            self._patterns[forward](front[np.newaxis], out, self._scratch)
            return out[0]

        *_, seen = self._search(step, sources, forward, through)
        return seen

    def inverses(self, part: Rates, *, forward: bool) -> Iterator[Callable[[Vector], Vector]]:
        return petsc_solvers.on_products(part, forward=forward)
